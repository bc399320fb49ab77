"""The commands that are no studies. No study may take their names."""

# Each module of `cli` has `add_arguments(parser)` and `run(arguments)`, and is imported only when needed.
COMMANDS = {
    "cases": ("_cases", "List the bundled cases, or describe one."),
    "convert": ("convert", "Convert a grid file to pandapower's JSON or Excel."),
    "plugins": ("_plugins", "List the plugins, what they provide, and their problems."),
}
