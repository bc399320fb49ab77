"""The report as one HTML page."""

from pp_security_report._page.page import render

__all__ = ["render"]
