"""The released name of runner/experts.py."""

import sys

from runner import experts

sys.modules[__name__] = experts
