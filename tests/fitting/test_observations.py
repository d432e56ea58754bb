import re

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import jaxrec
from jaxrec.parsing.observations import read_observations
from jaxrec.parsing.source import Source


def read(tmp_path, text):
    (tmp_path / "seen.csv").write_text(text)
    return read_observations(Source(tmp_path / "seen.csv"), (3, 1, 2))


@pytest.mark.parametrize(
    ("times", "days"),
    [
        (["2024-02-28", "2024-03-01", "2024-03-01 12:00"], [0, 2, 2.5]),
        (["2024-03-01T00:00+01:00", "2024-03-01T05:00Z", "2024-03-01T23:00Z"], [0, 0.25, 1]),
        (["28/02/2024", "01/03/2024", "02/03/2024"], [0, 2, 3]),
        (["2/28/24", "3/1/24", "3/2/24"], [0, 2, 3]),
        (["28.02.2024", "01.03.2024", "02.03.2024"], [0, 2, 3]),
        (["28 Feb 2024", "1 Mar 2024", "2 Mar 2024"], [0, 2, 3]),
        (["202412", "202501", "202502"], [0, 31, 62]),
        (["Dec 2024", "Jan 2025", "Feb 2025"], [0, 31, 62]),
        (["2024013112", "2024020100", "2024020106"], [0, 0.5, 0.75]),
        (["Wed Oct 10 12:00:00 +0000 2018", "Thu Oct 11 00:00:00 +0000 2018"], [0, 0.5]),
        (["20240228", "20240301", "20240302"], [0, 2, 3]),
        (["1700000000", "1700043200", "1700086400"], [0, 0.5, 1]),
        (["1700000000000", "1700043200000", "1700086400000"], [0, 0.5, 1]),
        (["0", "0.5", "1e1"], [0, 0.5, 10]),
    ],
)
def test_times_and_dates(tmp_path, times, days):
    found = read(tmp_path, "agent,time,value\n" + "".join(f"1,{time},0.5\n" for time in times))
    np.testing.assert_allclose(found.time, days)


def test_columns_go_by_name_and_agents_by_id(tmp_path):
    found = read(tmp_path, "Topic;Opinion;User;Round;Recommendation\n10;0,5;2;1;\n9;NA;3;2;-0,25\n")
    assert found.agent.tolist() == [2, 0] and found.topics == ("9", "10") and found.topic.tolist() == [1, 0]
    np.testing.assert_array_equal([found.value, found.recommendation], [[0.5, np.nan], [np.nan, -0.25]])


def test_a_date_and_a_time_of_day_are_joined(tmp_path):
    found = read(tmp_path, "agent,date,time,value\n1,2024-01-01,12:00,0.1\n1,2024-01-02,06:00,0.2\n")
    assert found.time.tolist() == [0, 0.75]


def test_a_dataframe_may_have_them_in_its_index():
    frame = pd.DataFrame(
        {"agent": [2.0, 3.0], "time": pd.period_range("2024-02", periods=2, freq="M"), "value": [1, None]}
    )
    found = read_observations(Source(frame.set_index(["agent", "time"])), (3, 1, 2))
    assert found.agent.tolist() == [2, 0] and found.time.tolist() == [0, 29]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("agent,time,value\n1,0,0.1\n2,0,0.2\n3,1,0.3\n", "No agent has more than one observation"),
        ("agent,time,value\n1,0,0.1\n1,1,0.2\n", "a fit needs at least 10"),
        ("agent,time,value\n1,0,0.1\n1,1,0.1\n1,soon,0.2\n", "line 4: the time 'soon' cannot be read"),
        (
            "agent,time,value\n1,2024-01-01,0.1\n1,2024-13-45,0.2\n",
            "line 3: the time '2024-13-45' cannot be read",
        ),
        ("agent,time,value\n1,01/02/2024,0.1\n1,02/02/2024,0.2\n", "its day, its month"),
        ("agent,time,value\n1,24/01/13,0.1\n1,24/01/14,0.2\n", "or its year"),
        ("agent,time,value\n1,23:30,0.1\n1,00:30,0.2\n", "has no date"),
        ("agent,time,topic,value\n1,0,Tax,0.1\n1,1,tax,0.2\n", "could be one, or two"),
        ("agent,2020,2021\n1,0.1,0.2\n", "no column time"),
        ("agent,time,value\n1,0,0.1\n7,0,0.2\n", "line 3: agent 7 is not in the network"),
        ("agent,time,value\n1,0,0.1\n1,1,high\n", "line 3"),
        ("agent,value\n1,0.1\n", "no column time"),
        ("agent,round,date,value\n1,0,2024-01-01,0.1\n", "could hold the time"),
        ("agent,time,question,value\n1,0,a,0.1\n1,0,b,0.2\n", "call that column topic or episode"),
        ("agent,time,topic,value\n1,0,a,0.1\n1,0,,0.2\n", "the topic is blank"),
        ("1,0,0.1,0.3\n", "three columns"),
        ("agent,time,value\n", "no observation"),
        ("agent,time,value\n" + "".join(f"1,{time},0.5\n" for time in range(20)), "No opinion ever changes"),
    ],
)
def test_what_cannot_be_fitted_is_refused_by_its_cause(tmp_path, text, message):
    (tmp_path / "seen.csv").write_text(text)
    with pytest.raises(jaxrec.InputError, match=re.escape(message)):
        jaxrec.fit(nx.path_graph(4), tmp_path / "seen.csv", progress=False)
