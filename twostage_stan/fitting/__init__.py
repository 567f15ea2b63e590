"""The three methods, and the diagnostics that say whether a fit can be trusted."""
