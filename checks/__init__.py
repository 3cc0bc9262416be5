"""Judging replies, beyond verifiers.py: short answers, replies without a box, and our filters for revisions."""
