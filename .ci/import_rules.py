"""An import-linter contract: a folder's files are private to that folder."""

from grimp import ImportGraph
from importlinter import Contract, ContractCheck, output


class ExportsOnly(Contract):
    """Code outside a subpackage imports what its ``__init__`` exports, and none of its files."""

    def check(self, graph: ImportGraph, verbose: bool) -> ContractCheck:
        roots = self.session_options["root_packages"]
        ours = {module for module in graph.modules if module.partition(".")[0] in roots}
        broken = [
            f"{importer} -> {imported}"
            for importer in sorted(ours)
            for imported in sorted(graph.find_modules_directly_imported_by(importer) & ours)
            if not graph.find_children(imported)
            and not f"{importer}.".startswith(imported.rpartition(".")[0] + ".")
        ]
        return ContractCheck(kept=not broken, metadata={"broken": broken})

    def render_broken_contract(self, check: ContractCheck) -> None:
        for line in check.metadata["broken"]:
            output.print_error(f"{line}: export the name in that folder's __init__.pyi")
