from drocli.audit.verification import check_context, check_sizes, check_tuning  # noqa: F401  # MOVED
