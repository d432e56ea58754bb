"""The options for reading a network: the [network] section of a scenario, and the commands' flags.

Each description completes the sentence "It must be ...".
"""

from typing import Annotated, Any, Literal, get_args

from pydantic import BaseModel, ConfigDict, Field, field_validator

Format = Literal[
    "edge-list", "adjacency", "gml", "graphml", "gexf", "pajek", "matrix-market", "matlab", "numpy"
]
Arrow = Literal["follows", "influences"]
Normalize = Literal["none", "rows"]
Negative = Literal["refuse", "drop"]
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

    @field_validator("nodes", "opinions")
    @classmethod
    def _path_or_frame(cls, table: Any) -> Any:
        if not (table is None or isinstance(table, str) or hasattr(table, "columns")):
            raise ValueError("neither a path nor a DataFrame")
        return table
