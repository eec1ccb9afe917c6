"""--help: flags in groups, plain placeholders, and an example."""

from typing import Any

from typer.core import TyperCommand


def _default(parameter: Any) -> str:
    if parameter.required:
        return " [required]" * (parameter.param_type_name == "option")
    if isinstance(parameter.show_default, str):
        return f" [default: {parameter.show_default}]"
    return "" if parameter.default is None or parameter.is_flag else f" [default: {parameter.default}]"


def _placeholder(parameter: Any) -> str:
    return parameter.metavar or parameter.name.upper()


class Command(TyperCommand):
    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        arguments = [_placeholder(each) for each in self.params if each.param_type_name == "argument"]
        required = [
            f"{each.opts[0]} {_placeholder(each)}"
            for each in self.params
            if each.required and each.param_type_name == "option"
        ]
        return [*arguments, *required, "[OPTIONS]"]

    def format_help(self, ctx: Any, formatter: Any) -> None:
        self.format_usage(ctx, formatter)
        self.format_help_text(ctx, formatter)
        formatter.write_paragraph()
        formatter.write("Example:\n" + "".join(f"  {line}\n" for line in (self.epilog or "").splitlines()))
        groups: dict[str, list[tuple[str, str]]] = {}
        parameter: Any
        for parameter in self.params:
            if parameter.param_type_name == "argument":
                group, label = "Arguments", _placeholder(parameter)
            else:
                group = parameter.rich_help_panel or "Options"
                label = ", ".join(sorted(parameter.opts, key=len))
                label += "" if parameter.is_flag else f" {_placeholder(parameter)}"
            groups.setdefault(group, []).append((label, parameter.help + _default(parameter)))
        for group, rows in groups.items():
            with formatter.section(group):
                formatter.write_dl(rows, col_max=26)
