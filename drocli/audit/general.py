from drocli.audit.certificate import check_certificate  # noqa: F401  # MOVED
