"""Problems with known answers, for the reliability sweep and the tests."""

from .base import Case
from .forms import FORMS
from .published import PUBLISHED
from .traps import TRAPS

CASES: dict[str, Case] = {case.name: case for case in (*PUBLISHED, *FORMS, *TRAPS)}
