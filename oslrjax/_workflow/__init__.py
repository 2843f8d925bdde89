"""The whole analysis of a trial, from data to a conclusion: `oj.analyze` and its steps."""
