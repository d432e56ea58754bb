"""The options for reading a network: the [network] section of a scenario, and the commands' flags.

Each description completes the sentence "It must be ...".
"""

from typing import Annotated, Any, Literal, get_args

from pydantic import BaseModel, ConfigDict, Field, field_validator

Format = Literal[
    "edge-list",
    "adjacency",
    "adjacency-list",
    "gml",
    "graphml",
    "gexf",
    "pajek",
    "dl",
    "node-link",
    "metis",
    "tgf",
    "matrix-market",
    "matlab",
    "numpy",
]
Arrow = Literal["follows", "influences"]
Normalize = Literal["none", "rows"]
Negative = Literal["refuse", "drop", "keep"]
Repeats = Literal["largest", "sum"]
Decimal = Literal["point", "comma"]
NETWORK_CHOICES = {
    "format": get_args(Format),
    "arrow": get_args(Arrow),
    "normalize": get_args(Normalize),
    "negative": get_args(Negative),
    "repeats": get_args(Repeats),
    "decimal": get_args(Decimal),
}
Position = Annotated[int, Field(ge=1)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)


class NetworkKeys(Section):
    edges: str = Field(description='the path of a network file, as in edges = "edges.csv"')
    nodes: Any = Field(default=None, description="the path of a table with a row for each agent")
    opinions: Any = Field(default=None, description="the path of a table with rows of agent, time and value")
    directed: bool | None = Field(default=None, description="true or false, without quotation marks")
    arrow: Arrow = "follows"
    normalize: Normalize = "none"
    negative: Negative = "refuse"
    repeats: Repeats = "largest"
    weight: Literal[False] | Position | str | None = Field(
        default=None, description="the name or number of a column, or false for no weights"
    )
    columns: Annotated[list[Position | str], Field(min_length=2, max_length=2)] | None = Field(
        default=None,
        description='the two columns of the ends, by name or by number from 1, as in ["from", "to"]',
    )
    no_tie: list[float | str] | None = Field(
        default=None, description='a list of the values that stand for no tie, as in ["NA", 9]'
    )
    relation: int | str | None = Field(default=None, description="the name or number of a relation")
    variable: str | None = Field(
        default=None, description="the name of a matrix, sheet or network in the file"
    )
    format: Format | None = None
    header: bool | None = Field(default=None, description="true or false, without quotation marks")
    encoding: str | None = Field(default=None, description='the name of an encoding, such as "cp1251"')
    decimal: Decimal | None = None
    id: str | None = Field(default=None, description="the name of the column of ids in network.nodes")
    sheet: str | None = Field(default=None, description="the name of a sheet of network.nodes")

    @field_validator("columns", "no_tie", mode="before")
    @classmethod
    def _listed(cls, given: Any) -> Any:
        """A shell makes `2,3` easier to type than a list."""
        if isinstance(given, str):
            parts = [part.strip(" '\"") for part in given.strip("[] ").split(",")]
            parts = parts if given.strip("[] ") or "[" not in given else []
            return [int(part) if part.isascii() and part.isdecimal() else part for part in parts]
        return (
            [given] if isinstance(given, int | float) else list(given) if isinstance(given, tuple) else given
        )

    @field_validator("nodes", "opinions")
    @classmethod
    def _path_or_frame(cls, table: Any) -> Any:
        if not (table is None or isinstance(table, str) or hasattr(table, "columns")):
            raise ValueError("neither a path nor a DataFrame")
        return table
