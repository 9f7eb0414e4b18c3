"""`verify`: a saved result, checked against the data without trusting the solve."""

from drocli.audit.findings import Verdict
from drocli.audit.saved import Saved, read_saved
from drocli.audit.verification import verify

__all__ = ["Saved", "Verdict", "read_saved", "verify"]
