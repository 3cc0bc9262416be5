"""What a run can do without: outside revisers, exports, and the installed command."""
