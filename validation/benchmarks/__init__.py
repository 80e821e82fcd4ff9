"""Speed as ratios within one run, with each method's accuracy beside its time."""
