"""Several tables in a file, tables on their side, tiers of headers, and rows that are more than one series."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fho.errors import InputError
from tests.runs.test_forms import workbook
from tests.runs.test_properties import seeded

OD, RFP = [(0, 0.1), (1, 0.2), (2, 0.4)], [(0.01, 400), (1.01, 500), (2.01, 700)]


def rows(samples, before="", sep=","):
    return "".join(f"{before}{t}{sep}{y}\n" for t, y in samples)


STACKED = f"Kinetic export\n\nOD:600\n\nTime,B2\n{rows(OD)}\nRFP:580,610\n\nTime,B2\n{rows(RFP)}"


def test_stacked_reads_are_refused_by_both_names_until_one_is_chosen(samples):
    with pytest.raises(InputError, match='block = "OD:600" or block = "RFP:580 610"'):
        samples(STACKED, "B2")
    assert samples(STACKED, "B2", block="od:600") == samples(STACKED, "B2", block=1) == OD
    assert samples(STACKED, "B2", block="RFP:580,610") == samples(STACKED, "B2", block=2) == RFP
    with pytest.raises(InputError, match=r'no block "GFP".*OD:600.*RFP'):
        samples(STACKED, "B2", block="GFP")


def test_a_number_that_is_a_title_is_no_count(samples):
    content = f"600\n\nTime,B2\n{rows(OD)}\n450\n\nTime,B2\n{rows(RFP)}"
    assert samples(content, "B2", block=450) == samples(content, "B2", block=2) == RFP


def test_data_block_passes_over_a_file_of_one_table(read):
    run = read({"plate.csv": STACKED, "assays.csv": "t,S\n1,5\n"}, ["B2", "S"], block="OD:600")
    assert [series.values.tolist() for series in run.columns.values()] == [[0.1, 0.2, 0.4], [5]]
    with pytest.raises(InputError, match='no block "OD:600"'):
        read({}, ["S"], block="OD:600")


def test_sections_of_other_kinds_end_a_table(samples, read):
    content = (
        '"[Info]"\n"Product";"Timestamp"\n"Controller";2024-05-06 07:00:00\n\n'
        '"[Track1]"\n"Timestamp";"Unit 1.OD []"\n2024-05-06 08:00:00; .1\n2024-05-06 09:00:00; .2\n\n'
        '"[Track2]"\n"Timestamp";"Unit 2.OD []"\n2024-05-06 08:30:00; .3\n2024-05-06 10:30:00; .4\n\n'
        '"[Events]"\n"No";"Timestamp";"Text"\n7;2024-05-06 08:00:00;"begun"\n8;2024-05-06 09:00:00;"fed"\n'
    )
    assert samples(content, "Unit 1.OD") == samples(content, "Unit 1.OD", block=1) == [(0, 0.1), (1, 0.2)]
    assert samples(content, "Unit 2.OD") == samples(content, "Unit 2.OD", block="Track2") == [(0, 0.3), (2, 0.4)]
    assert read(content, ["Unit 2.OD"]).warnings == ()


def test_a_footer_of_results_is_left_out_with_a_warning(read):
    run = read(f",Time,B2\n{rows(OD, ',')},,\nResults,,\n,,1\n,B,0.35\n", ["B2"])
    assert run.columns["B2"].values.tolist() == [0.1, 0.2, 0.4]
    assert "row 6: what follows has no times" in run.warnings[0]
    with pytest.raises(InputError, match=r"row 6.*no time"):
        read(f"t,S\n{rows(OD)}\n,0.8\n")


def test_a_later_part_of_a_log_keeps_its_units_and_is_joined(read):
    first = "t,S\nmin,g/L\n0,1\n60,2\n"
    for title, warned in (("", False), ("Page 2\n", False), ("Logger restarted\n", True)):
        run = read(f"{first}{title}t,S\n120,3\n180,4\n")
        assert (run.columns["S"].t.tolist(), bool(run.warnings)) == ([0, 1, 2, 3], warned)
    assert read(f"{first}t,S\nh,g/L\n2,3\n3,4\n").columns["S"].t.tolist() == [0, 1, 2, 3]


NOTES = ["", ",,", "#time,changed", "# time, by AB", "Day 2,,", "Time changed,,,by AB", "\nTime changed,,,by AB"]
NOTES += ["NA,NA,NA", ",,,sampling time changed", "t,S,X", "\nPage 2\nt,S,X"]


@seeded
@given(st.lists(st.tuples(st.sampled_from(["", "1.5"]), st.none() | st.sampled_from(NOTES)), min_size=1, max_size=12))
def test_no_note_among_the_data_ends_the_table(samples, lines):
    text = "".join(f"{t},{cell},{cell}\n" + (f"{note}\n" if note else "") for t, (cell, note) in enumerate(lines))
    assert samples(f"t,S,X\n{text}99,7,7\n") == [(t, 1.5) for t, (cell, _) in enumerate(lines) if cell] + [(99, 7)]


@pytest.mark.parametrize("sep", [";", ",", "\t", "  "])
def test_a_header_far_down(samples, sep):
    settings = "".join(f"[setting_{k}] {k}\n" for k in range(3000))
    assert samples(f"[begun] 2024-01-05, 12:00:00\n{settings}t{sep}S\n{rows(OD, sep=sep)}") == OD


def test_time_along_a_row(samples):
    plain = "Plate 3\n\nTime [s],0,3600,7200\nB1,9,9,9\nB2,0.1,0.2,0.4\n"
    counted = "Mode,Absorbance\nWavelength,,600,nm\n\nCycle Nr.,1,2,3\nTime [min],0,60,120\nTemp. [°C],30,30,30\n"
    counted += "B2,0.1,0.2,0.4\n\nEnd Time:,2024-01-05 12:00\n"
    tiered = "Well,Content,Raw,Raw,Raw\n,Time [h],0,1,2\nB1,Blank,9,9,9\nB2,Sample X1,0.1,0.2,0.4\n"
    stamped = "date;2024-01-15 08:00;2024-01-15 09:00;2024-01-15 10:00\nB2;0,1;0,2;0,4\n"
    sheet = workbook(data=[["Time (h)", 0, 1, 2], ["B1", 9, 9, 9], ["B2", 0.1, 0.2, 0.4]])
    for content in (plain, counted, tiered, stamped):
        assert samples(content, "B2") == OD
    with pytest.raises(InputError, match='column 3, row B2: cannot read "OVER"'):
        samples(plain.replace("0.2", "OVER"), "B2")
    stacked = f"Label: OD\n{counted}\nLabel: RFP\n{counted.replace('0.4', '700')}"
    assert samples(stacked, "B2", block="Label: RFP")[-1] == (2, 700)
    assert samples({"run.csv": ""} | sheet, "B2") == OD


def test_numbered_wells_and_labels_that_sound_like_time_stay_upright(samples):
    assert samples("Time,1,2,3\n0,9,0.1,9\n1,9,0.2,9\n2,9,0.4,9\n", "2") == OD
    long = "signal,t,value,sd\n" + "".join(f"T,{t},37,40\nOD,{t},{y},1\n" for t, y in OD)
    assert samples(long, "value", where={"signal": "OD"}) == OD


def test_tables_side_by_side_keep_their_own_times(read):
    content = "Time,OD,Time,RFP\n" + "".join(f"{a},{b},{c},{d}\n" for (a, b), (c, d) in zip(OD, RFP, strict=True))
    assert [series.t.tolist() for series in read(content, ["OD", "RFP"]).columns.values()] == [
        [0, 1, 2],
        [0.01, 1.01, 2.01],
    ]


@pytest.mark.parametrize(
    "head",
    [
        "t,OD,OD,pH\n,Setpoint,Value,Value\nh,AU,AU,\n",
        "t,OD,,pH\n,Setpoint,Value,Value\n",
        ",OD,,pH\nt,Setpoint,Value,Value\n",
    ],
)
def test_a_header_and_the_sub_header_under_it(samples, head):
    content = head + "".join(f"{t},0.5,{y},7\n" for t, y in OD)
    assert samples(content, "OD / Value") == samples(content, "od/value") == OD
    with pytest.raises(InputError, match='Did you mean "OD / Value"'):
        samples(content, "OD / Valeu")


def test_columns_of_one_name_are_offered_by_their_sub_headers(samples):
    with pytest.raises(InputError, match='column = "OD / Setpoint" or column = "OD / Value"'):
        samples("t,OD,OD\n,Setpoint,Value\n0,1,2\n", "OD")


def test_a_merged_header_alone_says_which_of_its_columns_was_read(read):
    content = "t,OD,,pH\n,Setpoint,Value,Value\n0,1,2,7\n"
    (warning,) = read(content, ["OD"]).warnings
    assert 'the first was read. Choose with column = "OD / Setpoint" or column = "OD / Value"' in warning
    assert read(content, ["OD / Setpoint", "OD / Value", "pH"]).warnings == ()


def labelled(header, labels, values, delay=0.0):
    lines = (f"{t + k * delay},{label},{values(k, t)}\n" for t in range(12) for k, label in enumerate(labels))
    return f"t,{header},S\n" + "".join(lines)


@pytest.mark.parametrize("delay", [0, 0.1])
def test_series_under_any_label_are_not_pooled_in_silence(read, delay):
    (warning,) = read(labelled("tank", "ab", lambda k, t: t, delay)).warnings
    assert "column tank holds a, b" in warning and '"{run}"' in warning
    assert "column channel holds 1, 2" in read(labelled("channel", "12", lambda k, t: 50 * k + t, delay)).warnings[0]


def test_what_only_looks_like_a_label_passes(read):
    noise = np.random.default_rng(0).normal(0, 0.1, (3, 12))
    assert read(labelled("replicate", "abc", lambda k, t: t + noise[k, t])).warnings == ()
    assert (
        read("t,phase,S\n" + "".join(f"{t},{'batch' if t < 9 else 'fed'},{t * t}\n" for t in range(20))).warnings == ()
    )
    assert read("t,valve,S\n" + "".join(f"{t},{t % 2},{t}\n" for t in range(40))).warnings == ()
    assert read("t,heater,S\n" + "".join(f"{t},{t % 2},{30 + t % 2 / 10}\n" for t in range(40))).warnings == ()


def cultures(rates, seed, delay=0.0, noise=0.02):
    """Numbered series that grow by 20 % between two readings, which is more than they differ."""
    rng = np.random.default_rng(seed)
    times = [(t / 2 + k * delay, k, mu) for t in range(13) for k, mu in enumerate(rates)]
    return [f"{t},{k},{0.05 * np.exp(mu * t) * (1 + rng.normal(0, noise))}\n" for t, k, mu in times]


@pytest.mark.parametrize("delay", [0, 0.1, 0.25])
def test_numbered_cultures_that_grow_apart_are_told_from_replicates(read, delay):
    for seed in range(10):
        (warning,) = read("t,pos,S\n" + "".join(cultures([0.38, 0.42], seed, delay))).warnings
        assert "column pos holds 0, 1" in warning
        assert read("t,pos,S\n" + "".join(cultures([0.4, 0.4], seed, delay))).warnings == ()
    assert read("t,pos,S\n" + "".join(cultures([0.4, 0.4], 0, delay, noise=0))).warnings == ()
    lines = cultures([0.38, 0.42], 0, delay)
    assert "time begins again" in read("t,,S\n" + "".join(lines[::2] + lines[1::2])).warnings[0]


def test_a_time_that_begins_again_is_noticed_with_no_label(read):
    first, second = (rows([(t, level + t) for t in range(12)]) for level in (0, 50))
    assert "row 14: the time begins again" in read(f"t,S\n{first}{second}").warnings[0]
    assert "block = 1" in read(f"t,S\n{first}t,S\n{first}").warnings[0]
    assert read(f"t,S\n{first}t,S\n{second}", block=2).columns["S"].values[0] == 50


def test_a_table_that_where_empties_gives_the_cause(read):
    files = {"a.csv": "t,Vessel,S\n0,K1,1\n", "b.csv": "t,Vessel,X\n0,Unit1,2\n0,Unit2,3\n"}
    (warning,) = read(files, ["S", "X"], where={"Vessel": "K1"}).warnings
    assert "b.csv: no row has Vessel = 'K1'" in warning and "Unit1, Unit2" in warning
    run = read(files, ["S", "X"], where={"Vessel": ("K1", "Unit1")})
    assert (run.columns["X"].values.tolist(), run.warnings) == ([2], ())


def test_an_instruments_reference_rows_need_no_label(read):
    content = "type,well,t,S\n" + "".join(f"R,,{t},99\nM,A1,{t},1\n" for t in range(3))
    assert read(content, where={"well": "A1"}).warnings == ()
    assert "no well" in read(content.replace("R,", "M,"), where={"well": "A1"}).warnings[0]


@pytest.mark.parametrize(
    ("label", "other", "warned"),
    [("M1", "M 1", True), ("OD", "OD.", True), ("R_a", "r-A", True), ("A1.1", "A11", False), ("Glc", "Glc-", False)],
)
def test_a_label_that_is_nearly_the_one_asked_for(read, label, other, warned):
    run = read(f"t,id,S\n0,{label},1\n1,{other},2\n2,{label},3\n", where={"id": label})
    assert run.columns["S"].values.tolist() == [1, 3]
    assert [f'"{other}" were left out (1, from row 3)' in x for x in run.warnings] == [True] * warned


def test_two_series_whose_labels_differ_only_by_case(read):
    both = read("t,w,S\n" + "".join(f"{t},a,1\n{t},A,2\n" for t in range(5)), where={"w": "a"})
    assert "any case" in both.warnings[0]
    assert read("t,w,S\n" + "".join(f"{t},{'aA'[t > 4]},1\n" for t in range(9)), where={"w": "a"}).warnings == ()


def test_times_that_carry_their_units(samples):
    text = "Time;S\n0;1\n900s;2\n30 min;3\n1 h 15 min;4\n1,5 hours;5\n1d 2h;6\n"
    assert [t for t, _ in samples(text)] == [0, 0.25, 0.5, 1.25, 1.5, 26]
    for doubtful in ("5", "1,800 s"):
        with pytest.raises(InputError, match=f'row 8, column Time: cannot read "{doubtful}"'):
            samples(f"{text}{doubtful};7\n")


@pytest.mark.parametrize("times", ["0,0.5,1", "0 h,30 min,1 h"])
def test_times_as_headers_are_read_as_the_refusal_says(samples, times):
    text = f"Well,{times}\nS,1,2,3\nE,4,5,6\n"
    assert samples(text, time=("Well",)) == [(0, 1), (0.5, 2), (1, 3)]
    with pytest.raises(InputError, match='time = "Well"'):
        samples(text, times.split(",")[1])


def test_durations_that_lost_their_days(read):
    assert "[h]:mm" in read("Time,S\n0:00,1\n8:00,2\n16:00,3\n0:00,4\n").warnings[0]
