"""The report: what it measures of an emulator, and its page."""

from .page import write_report

__all__ = ["write_report"]
