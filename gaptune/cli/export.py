"""`gaptune export`."""

from gaptune.cli.common import list_files, open_design, open_folder
from gaptune.cli.options import DesignFile, GeneratorSource, Json, Out, Settings
from gaptune.cli.output import print_json


def export(
    path: DesignFile,
    settings: Settings = None,
    out: Out = None,
    as_json: Json = False,
    generator: GeneratorSource = None,
) -> None:
    """Check the design rules, then write GDS, Gerber, DXF, a KiCad footprint and a drawing."""
    from gaptune.flows.export import fabrication_files

    design = open_design(path, settings, generator)
    files = fabrication_files(design)

    from gaptune.report.drawing import drawing_files

    files |= drawing_files(design)
    folder = open_folder(out, "export", *design.sources)
    for name, content in files.items():
        folder.write(name, content)
    if as_json:
        print_json({"files": [str(file) for file in folder.written], "dimensions_mm": design.dimensions})
    else:
        list_files(folder)
