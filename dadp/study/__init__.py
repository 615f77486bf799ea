"""The paper's section V on any scenario: the mechanisms to compare with, and the report."""
