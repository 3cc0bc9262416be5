"""What a run can do without: sweeps, asking a trained model, exports, and the installed command."""
