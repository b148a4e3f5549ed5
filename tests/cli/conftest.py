from tests.remedies import _remedies_work  # noqa: F401
