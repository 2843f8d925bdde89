"""What every layer uses and none owns: errors, checks of input, tables and safe writing."""
