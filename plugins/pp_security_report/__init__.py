from pp_security import hookimpl


@hookimpl
def register_studies() -> list:
    return []
