"""The file format of saved results, its upgrades, and the released import paths."""
