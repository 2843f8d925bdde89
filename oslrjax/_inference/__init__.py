"""Test statistics. Each kernel serves a single analysis and a compiled batch alike."""
