"""Many fits of one model: estimators side by side, bandwidths, and re-randomisation."""
