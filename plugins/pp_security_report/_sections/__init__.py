"""The built-in sections. They reach `assess` through the same hook as a third party's."""

from pp_security_report._section import Section
from pp_security_report._sections.areas import areas
from pp_security_report._sections.base_case import base_case
from pp_security_report._sections.faults import faults
from pp_security_report._sections.margin import loading_margin
from pp_security_report._sections.outage_margins import outage_margins
from pp_security_report._sections.outages import double_outages, single_outages
from pp_security_report._sections.plan import plan
from pp_security_report._sections.remedies import remedies_section

__all__ = ["ADVICE", "BUILT_IN"]

BUILT_IN = (
    Section("base_case", "Base case and data", base_case, 10, optional=False),
    Section("margin", "Loading margin", loading_margin, 20, optional=False),
    Section("areas", "Control areas", areas, 30),
    Section("n1", "Single outages", single_outages, 40, time_share=0.7, optional=False),
    Section("n1_margin", "Margin after an outage", outage_margins, 50, time_share=0.9, optional=False),
    Section("remedies", "Remedies", remedies_section, 55, time_share=0.4),
    Section("n2", "Double outages", double_outages, 60),
    Section("faults", "Faults", faults, 65, time_share=0.9),
    Section("plan", "Corrective plan", plan, 70, time_share=0.6),
)
# Those that can find no breach.
ADVICE = tuple(section for section in BUILT_IN if section.name in ("areas", "remedies", "n2", "plan"))
