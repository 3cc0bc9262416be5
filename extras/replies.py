"""The released name of runner/replies.py."""

import sys

from runner import replies

sys.modules[__name__] = replies
