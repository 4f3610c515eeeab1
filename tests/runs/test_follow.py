import hashlib
import random
from datetime import datetime, timedelta

import pandas as pd
import pytest

from fho.runs import follow, growth
from fho.runs.files import File
from fho.runs.follow import Follower
from fho.runs.reader import read_run
from fho.runs.run import Request

REQUEST = Request({"S": "measurements.S"})


def append(path, text):
    with path.open("ab") as stream:
        stream.write(text if isinstance(text, bytes) else text.encode())


def values(run):
    return run.columns["S"].values.tolist()


def contents(run):
    return {name: (x.t.tolist(), x.values.tolist()) for name, x in run.columns.items()}, run.warnings, run.start


def test_a_folder_from_before_it_exists(tmp_path):
    path, follower = tmp_path / "run" / "a.csv", Follower(tmp_path / "run", REQUEST)
    run = follower.poll()
    assert values(run) == [] and "Waiting" in run.warnings[0]
    assert follower.poll() is None
    path.parent.mkdir()
    for text in ("", "t,", "S\n"):
        append(path, text)
        run = follower.poll() or run
        assert values(run) == [] and run.warnings
    append(path, "0,1\n1,2")
    run = follower.poll()
    assert (values(run), run.warnings, follower.unfinished) == ([1], (), ["a.csv"])
    append(path, ".5")
    assert follower.poll() is None
    append(path, "\n")
    assert values(follower.poll()) == [1, 2.5]


def test_bad_cells_are_skipped_until_they_are_corrected(tmp_path):
    path, follower = tmp_path / "a.csv", Follower(tmp_path / "a.csv", REQUEST)
    path.write_text("t,S\n0,1\n1,x\n?,3\n3,4\n")
    run = follower.poll()
    assert values(run) == [1, 4]
    assert ['row 4, column t: cannot read "?"' in run.warnings[0], '"x"' in run.warnings[1]] == [True, True]
    path.write_text("t,S\n0,1\n1,2\n2,3\n3,4\n")
    run = follower.poll()
    assert (values(run), run.warnings) == ([1, 2, 3, 4], ())


@pytest.mark.parametrize("mishap", ["gone", "empty", "header only", "garbled", "locked"])
def test_the_last_good_contents_are_kept(tmp_path, monkeypatch, mishap):
    path, follower = tmp_path / "a.csv", Follower(tmp_path, REQUEST)
    path.write_text("t,S\n0,1\n")
    follower.poll()

    def locked(*_):
        raise PermissionError(13, "Permission denied")

    path.write_text({"header only": "t,S\n", "garbled": "\1\2\n"}.get(mishap, ""))
    if mishap == "gone":
        path.unlink()
    if mishap == "locked":
        monkeypatch.setattr(File, "read", locked)
    run = follower.poll()
    assert values(run) == [1] and "kept" in run.warnings[0]
    assert follower.poll() is None
    monkeypatch.undo()
    path.write_text("t,S\n0,1\n")
    run = follower.poll()
    assert (values(run), run.warnings) == ([1], ())


def test_a_file_that_is_gone_yields_to_its_successor(tmp_path):
    follower = Follower(tmp_path, REQUEST)
    (tmp_path / "a.csv").write_text("t,S\n0,1\n1,2\n")
    follower.poll()
    (tmp_path / "a.csv").unlink()
    (tmp_path / "b.csv").write_text("t,S\n2,3\n")
    assert values(follower.poll()) == [1, 2, 3]
    (tmp_path / "corrected.csv").write_text("t,S\n0,7\n1,2\n")
    assert values(follower.poll()) == [7, 2, 3]


def test_only_changed_files_are_parsed(tmp_path, monkeypatch):
    (tmp_path / "a.csv").write_text("t,S\n0,1\n")
    (tmp_path / "b.csv").write_text("t,X\n0,1\n")
    follower = Follower(tmp_path, REQUEST)
    follower.poll()
    parsed, parse = [], follow.extract_file
    monkeypatch.setattr(follow, "extract_file", lambda file, request: parsed.append(file.name) or parse(file, request))
    append(tmp_path / "a.csv", "1,2\n")
    assert values(follower.poll()) == [1, 2]
    assert parsed == ["a.csv"]


def test_ambiguous_dates_wait(tmp_path):
    path, follower = tmp_path / "a.csv", Follower(tmp_path, REQUEST)
    append(path, "when,S\n03/12/2020 10:00,1\n")
    run = follower.poll()
    assert (values(run), run.start) == ([], None) and "day_first" in run.warnings[0]
    pinned = Follower(tmp_path, Request({"S": ""}, start=datetime(2020, 12, 3, 9))).poll()
    assert (pinned.columns["S"].t.tolist(), pinned.start) == ([1], datetime(2020, 12, 3, 9))
    append(path, "04/12/2020 10:00,2\n")
    run = follower.poll()
    assert (run.columns["S"].t.tolist(), run.start, run.warnings) == ([0, 24], datetime(2020, 12, 3, 10), ())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_watching_byte_by_byte_equals_a_fresh_look(tmp_path, encoding):
    path, follower, run = tmp_path / "a.csv", Follower(tmp_path, REQUEST), None
    for byte in "Título\r\nwhen;S\r\n;µM\r\n24.11.2020 10:06;10,5\r\n24.11.2020 11:06;8,25\r\n".encode(encoding):
        append(path, bytes([byte]))
        run = follower.poll() or run
        assert values(run) in ([], [10.5], [10.5, 8.25])
        assert contents(run) == contents(Follower(tmp_path, REQUEST).poll())
    assert contents(run) == contents(read_run(tmp_path, REQUEST))


def test_a_workbook_caught_while_it_is_saved(tmp_path):
    path, follower = tmp_path / "a.xlsx", Follower(tmp_path, REQUEST)
    pd.DataFrame({"t": [0], "S": [1]}).to_excel(path)
    follower.poll()
    path.write_bytes(path.read_bytes()[:500])
    assert values(follower.poll()) == [1]
    pd.DataFrame({"t": [0, 1], "S": [1, 2]}).to_excel(path)
    assert values(follower.poll()) == [1, 2]


FORMS = {
    "plain": ("t,S,note\n", "{k},{s:.2f},\n", "utf-8"),
    "german": ("Versuch 7\r\nZeit;S;Bemerkung\r\n;µM;\r\n", "{when:%d.%m.%Y %H:%M};{comma};\r\n", "cp1252"),
    "unicode": ("time\tS\tnote\r\n", "{when:%Y-%m-%dT%H:%M:%S}+01:00\t{s:.3f}\t\r\n", "utf-16"),
    "either way": ("date,S,note\n", '{when:%d/%m/%Y %H:%M},"{s:.3f}","a,\nb"\n', "utf-8"),
}
MISHAPS = ["", "# a remark", "{time}|oops|", "{time}|<0.1|", "?|3|", "{time}|1.234|", '{time}|"1,5"|', '{time}|1|"open']


def row_of(form, k, s):
    when = datetime(2024, 3, 11, 20) + k * timedelta(minutes=7)
    return FORMS[form][1].format(k=k, s=s, comma=f"{s:.2f}".replace(".", ","), when=when)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("form", FORMS)
def test_reading_what_was_appended_equals_a_fresh_look(form, seed, tmp_path, monkeypatch):
    monkeypatch.setattr(growth, "REREAD", 10)
    monkeypatch.setattr(growth, "CONTEXT", 8)
    chance, (header, row, encoding) = random.Random(f"{form} {seed}"), FORMS[form]
    mark, end = next(x for x in "\t;," if x in header), "\r\n" if "\r" in row else "\n"
    lines = [row_of(form, k, chance.uniform(1, 9)) for k in range(300)]
    for k in chance.sample(range(300), 6):
        lines[k] = chance.choice(MISHAPS).format(time=lines[k].split(mark)[0]).replace("|", mark) + end
    data, path = (header + "".join(lines)).encode(encoding), tmp_path / "a.csv"
    follower, run = Follower(path, REQUEST), None
    for size in [*sorted(chance.sample(range(len(data)), 60)), len(data)]:
        if chance.random() < 0.1:  # a correction that keeps the length
            data = data.replace(*(x.encode(encoding.replace("16", "16-le")) for x in ("55", "56")), 1)
        path.write_bytes(data[:size])
        run = follower.poll() or run
        assert contents(run) == contents(Follower(path, REQUEST).poll())
        assert not values(run) or follower.files == {"a.csv": hashlib.sha256(data[:size]).hexdigest()}


@pytest.mark.parametrize("form", ["plain", "german", "unicode"])
def test_a_long_file_is_parsed_whole_only_after_a_correction(form, tmp_path, monkeypatch):
    path, (header, _, encoding) = tmp_path / "a.csv", FORMS[form]
    lines, follower, parsed, parse = (
        [row_of(form, k, 2.5) for k in range(1000)],
        Follower(path, REQUEST),
        [],
        File.tables,
    )
    monkeypatch.setattr(File, "tables", lambda file, *more: parsed.append(len(file.data)) or parse(file, *more))
    for count in (990, 991, 995, 1000):
        path.write_bytes((header + "".join(lines[:count])).encode(encoding))
        assert values(follower.poll()) == [2.5] * count
    assert len(parsed) == 4 and max(parsed[1:]) < parsed[0] / 5
    lines[500] = row_of(form, 500, 7.5)
    path.write_bytes((header + "".join(lines) + row_of(form, 1000, 2.5)).encode(encoding))
    assert values(follower.poll()) == [2.5] * 500 + [7.5] + [2.5] * 500
