"""Files as people save them give the clean file's result, or a message that names the cause."""

import codecs
import csv
import re

import pytest

from models import tolls
from models.files.profiles import read_profiles
from models.files.text import FileError, write_table
from models.files.tntp import Link, Network, read_network, read_trips

CLEAN = "hour,Café,flat\n0,1250.5,0.25\n1,12.5,2\n2,7,3.75\n"
DEMAND = [[1250.5, 12.5, 7], [0.25, 2, 3.75]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def labelled(*labels):
    return "".join(
        f"{label}{line.partition(',')[2]}\n" for label, line in zip(labels, CLEAN.splitlines())
    )


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "file.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


PROFILES = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-be"),
    "UTF-32": codecs.BOM_UTF32_LE + CLEAN.encode("utf-32-le"),
    "combining accent": CLEAN.replace("é", "e\u0301"),
    "Windows lines": CLEAN.replace("\n", "\r\n"),
    "old Mac lines": CLEAN.replace("\n", "\r"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", "   "),
    "padding": CLEAN.replace(",", " , "),
    "quotes": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "decimal commas": EUROPEAN,
    "quoted decimal commas": re.sub(r"(\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "thousands": CLEAN.replace("1250.5", '"1,250.5"'),
    "European thousands": EUROPEAN.replace("1250", "1.250"),
    "French thousands": EUROPEAN.replace("1250", "1\u202f250"),
    "Swiss thousands": CLEAN.replace("1250", "1'250"),
    "exponent": CLEAN.replace("1250.5", "1.2505E+03"),
    "declared separator": "sep=;\n" + EUROPEAN,
    "title": "Loads, by building, 2024\n2024-01-22\n\n" + EUROPEAN,
    "padded title": "Loads,,\nYear,2024,\n,,\n" + CLEAN,
    "units": CLEAN.replace("flat\n", "flat\nh,kWh,kWh\n"),
    "empty rows": CLEAN.replace("\n", "\n,,\n\n"),
    "empty columns": "," + CLEAN.replace("\n", ",,\n,"),
    "repeated header": CLEAN.replace("2,7", "hour,Café,flat\n2,7"),
    "comment": CLEAN.replace("2,7", "# meter replaced, 2 May\n2,7"),
    "total and note": CLEAN + "Total,1270,6\nSource: the utility\n",
    "total column": "hour,Café,flat,Total\n0,1250.5,0.25,1250.75\n1,12.5,2,14.5\n2,7,3.75,10.75",
    "remarks": CLEAN.replace("flat", "flat,Remarks").replace(",2\n", ",2,checked\n"),
    "no hours": labelled("", "", "", ""),
    "unnamed index": labelled(",", "0,", "1,", "2,"),
    "hours in German": labelled("Stunde,", "1,", "2,", "3,"),
    "ISO dates": labelled("at,", *(f"2024-01-22T0{h}:00:00+01:00," for h in range(3))),
    "over midnight": labelled("Zeit,", "22.01.2024 23:00,", "23.01.2024,", "23.01.2024 01:00,"),
    "American clock": labelled("when,", "1/22/24 11:00 AM,", "1/22/24 12:00 PM,", "1/22/24 1 PM,"),
    "date and hour": labelled("date,hour,", "22 Jan 2024,23,", "23 Jan 2024,0,", "23 Jan 2024,1,"),
    "dates alone": labelled("Datum,", *["22.01.2024,"] * 3),
    "spreadsheet days": labelled("time,", "45313,", "45313.04167,", "45313.08333,"),
    "intervals": labelled("slot,", "00:00-01:00,", "01:00-02:00,", "02:00-03:00,"),
    "weekday first": labelled("day,hour,", "Mon,0,", "Mon,1,", "Mon,2,"),
}


@pytest.mark.parametrize("content", PROFILES.values(), ids=PROFILES)
def test_profiles_as_people_save_them(content, saved):
    names, demand = read_profiles(saved(content))
    assert (names, demand.tolist()) == (["Café", "flat"], DEMAND)


@pytest.mark.parametrize(
    ("content", "names", "demand"),
    [
        ("hour,101,102\n0,5,6\n1,7,8\n", ["101", "102"], [[5, 7], [6, 8]]),
        ("Loads\nflat\n5.5\n7\n", ["flat"], [[5.5, 7]]),
        ("school,flat\n3,1\n4,1\n5,1\n", ["school", "flat"], [[3, 4, 5], [1, 1, 1]]),
        ("hour,Total\n0,5\n1,7\n", ["Total"], [[5, 7]]),
        ("a,b\n1.250,2.500\n", ["a", "b"], [[1.25], [2.5]]),
    ],
)
def test_no_building_is_taken_for_something_else(content, names, demand, saved):
    found = read_profiles(saved(content))
    assert (found.names, found.demand.tolist()) == (names, demand)


def test_a_code_page_is_guessed_aloud_or_given(saved):
    with pytest.warns(UserWarning, match="Windows-1252.*--encoding"):
        assert read_profiles(saved(CLEAN.encode("cp1252"))).names == ["Café", "flat"]
    path = saved(CLEAN.replace("Café", "Łódź").encode("cp1250"))
    assert read_profiles(path, encoding="cp1250").names == ["Łódź", "flat"]


def test_an_ambiguous_decimal_mark_is_asked_for(saved):
    path = saved("hour;a\n0;1.250\n1;980\n")
    with pytest.raises(FileError, match=r"line 2: '1.250' may be 1.25 or 1250.*--decimal"):
        read_profiles(path)
    assert read_profiles(path, decimal=",").demand.tolist() == [[1250, 980]]
    assert read_profiles(path, decimal=".").demand.tolist() == [[1.25, 980]]


def test_only_the_hours_in_use_must_be_sound(saved):
    assert read_profiles(saved(CLEAN + "7,n/a,1\n"), hours=3).demand.tolist() == DEMAND


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "holds no loads"),
        ("hour,a\n", "holds no loads"),
        (b"PK\x03\x04rest", "workbook"),
        (b"1,2\x003\n" * 9, "not text"),
        (CLEAN.partition("\n")[2], "line 1: has no header"),
        (CLEAN.replace("12.5", ""), "line 3: the load of 'Café' is missing"),
        (CLEAN.replace(",3.75", ""), "line 4: the load of 'flat' is missing"),
        (CLEAN.replace("12.5", "nan"), "line 3: .* 'nan', which is not a number"),
        (CLEAN.replace("12.5", "1e999"), "line 3: .* not a number"),
        (CLEAN.replace("12.5", "\u221212.5"), "line 3: .* cannot be negative"),
        ("a,b\nn/a,1\n2,3\n4,5\n", "line 2: the load of 'a' is 'n/a'"),
        ("a,b\n2,3\n4,5\nn/a,n/a\n", "line 4: the load of 'a' is 'n/a'"),
        ("hour,a,b\n0,n/a,n/a\n1,2,3\n2,4,5\n", "line 2: the load of 'a' is 'n/a'"),
        (EUROPEAN.replace("3,75", "3.75"), "line 4: .* one mark throughout"),
        (CLEAN.replace(".", ","), "semicolons"),
        ("flat\n5,5\n7,25\n", "semicolons"),
        (CLEAN.replace("flat\n", "flat\nh,MWh,MWh\n"), "line 2: the loads are not in kWh"),
        (labelled("t,", "0:00,", "0:15,", "0:30,"), "line 3: '0:15' is not one hour after '0:00'"),
        (labelled("hour,", "0,", "1,", "3,"), "line 4: '3' is not one hour after '1'"),
        (labelled("date,", "2024-01-01,", "2024-01-02,", "2024-01-03,"), "not one hour after"),
        ("building,0,1\nshop,5,6\nflat,7,8\n", "Put the hours in rows"),
    ],
)
def test_unusable_profiles_name_the_cause(content, message, saved):
    with pytest.raises(FileError, match=message):
        read_profiles(saved(content))


def test_a_missing_file(tmp_path):
    with pytest.raises(FileError, match=r"nothing\.csv: cannot be read"):
        read_profiles(tmp_path / "nothing.csv")


NET, TRIPS = tolls.NETWORK.read_text(), tolls.TRIPS.read_text()
BRIDGES = Network(
    [
        Link(1, 2, 1000, 10, 1, 1),
        Link(1, 3, 1000, 35, 0, 1),
        Link(2, 3, 1000, 2, 0, 1),
        Link(2, 4, 1000, 35, 0, 1),
        Link(3, 4, 1000, 10, 1, 1),
    ]
)
RESAVED = {
    "clean": lambda text: text,
    "UTF-16": lambda text: text.encode("utf-16"),
    "code page": lambda text: ("~ Straßen\n" + text).encode("cp1252"),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "Windows lines": lambda text: text.replace("\n", "\r\n"),
    "empty rows": lambda text: text.replace("\n", "\n\t\t\n\n"),
    "title": lambda text: "2024 survey of 4 zones\n" + text,
    "spaces": lambda text: text.replace("\t", "  "),
    "decimal commas": lambda text: re.sub(r"(\d)\.(\d)", r"\1,\2", text),
    "commas": lambda text: text.replace("\t", ",").replace("\n", ",,\n"),
    "semicolons": lambda text: text.replace("\t", ";").replace(".", ","),
    "lower case": str.lower,
    "no metadata": lambda text: text.partition("<END OF METADATA>")[2],
    "comments": lambda text: text.replace(";\n", "; ~ counted 2 times\n"),
}
resaved = pytest.mark.parametrize("change", RESAVED.values(), ids=RESAVED)


@resaved
def test_a_network_as_people_save_it(change, saved):
    assert read_network(saved(change(NET))) == BRIDGES


@resaved
def test_trips_as_people_save_them(change, saved):
    assert read_trips(saved(change(TRIPS))) == {(1, 4): 2000}


@pytest.mark.parametrize(
    "content",
    [
        "~\tInit node\tTerm node\tCapacity\tLength\tFree Flow Time\tB\tPower\t;\n1 2 9 8 7 0.5 4;",
        "~ Init node Term node Capacity Length Free Flow Time B Power ;\n1 2 9 8 7 0.5 4;",
        "~ init_node term_node length capacity free_flow_time power b ;\n1 2 8 9 7 4 0.5 ;",
        "~ 3 4 9 8 7 0.5 4 ;\n1 2 9 8 7 0.5 4 ;\n~ 5 6 9 8 7 0.5 4 ;",
    ],
)
def test_a_networks_header_and_comments(content, saved):
    assert read_network(saved(content)).links == [Link(1, 2, 9, 7, 0.5, 4)]


def test_zones_and_trips_within_them(saved):
    assert read_network(saved(NET.replace("NODE> 1", "NODE> 3"))).first_through_node == 3
    assert read_trips(saved("Origin 1\n1 : 5; 2 : 7.5\nOrigin 2 1:3;")) == {(1, 2): 7.5, (2, 1): 3}


@pytest.mark.parametrize(
    ("read", "content", "message"),
    [
        (read_network, NET.rsplit("\t3\t4", 1)[0], "line 4: announces 5 links, but the file has 4"),
        (read_network, NET.replace("\t1.5", "\t"), "line 11: has 9 fields"),
        (read_network, NET.replace("1.5\t2", "1.5\tx"), "line 11: the free-flow time is 'x'"),
        (read_network, NET.replace("\t2\t3", "\tB\t3"), "line 11: .* is not a link"),
        (read_network, NET.replace("\t2\t3", "\t2.5\t3"), "line 11: '2.5' is not a whole number"),
        (read_network, NET.replace("1000", "0", 1), "line 9: the capacity is 0"),
        (read_network, "1 2 1,000 8 7 1 4 ;", "line 1: '1,000' may be 1000 or 1"),
        (read_network, TRIPS, "network file"),
        (read_trips, NET, "holds no trips"),
        (read_trips, TRIPS.replace("4 : 2000", "4 : 200"), "line 2: announces 2000.0 trips"),
        (read_trips, TRIPS.replace("4 :", "4"), "line 6: .* is not a trip"),
        (read_trips, TRIPS.replace("Origin 1", ""), "line 6: .* 'Origin 1'"),
        (read_trips, TRIPS.replace("3 :", "4 :"), "line 6: repeats the trips from 1 to 4"),
        (read_trips, TRIPS.replace("3 : 0.0", "3 : -1"), "line 6: .* cannot be negative"),
    ],
)
def test_unusable_tntp_files_name_the_cause(read, content, message, saved):
    with pytest.raises(FileError, match=message):
        read(saved(content))


def test_written_names_stay_text(tmp_path):
    risky = ["=1+1", "+1", "-1", "@A1", "\t=1", "007", "1-2", "1e5", "TRUE", "May 5", "'a"]
    plain = ["Café", 'a,"b"', "a;=1", "Market 5 East"]
    write_table(tmp_path / "out.csv", [risky, plain, [-1.5, 2]])
    with open(tmp_path / "out.csv", encoding="utf-8-sig", newline="") as file:
        rows = list(csv.reader(file, quoting=csv.QUOTE_NONNUMERIC))
    assert rows == [["'" + name for name in risky], plain, [-1.5, 2]]
