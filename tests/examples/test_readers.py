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


def at(*stamps):
    return labelled("at,", *(f"{stamp}," for stamp in stamps))


def beside(*cells):
    return "".join(f"{line},{cell}\n" for line, cell in zip(CLEAN.splitlines(), cells))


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
    "hours of any name": labelled("Data,Godzina,", *(f"22.01.2024,{h}," for h in (7, 8, 9))),
    "hours ending": labelled("d,HE,", "1/31/24,23,", "1/31/24,24,", "2/1/24,1,"),
    "day before month": labelled("d,HE,", "1/2/24,24,", "2/2/24,1,", "2/2/24,2,"),
    "a split date": labelled("Jahr,Monat,Tag,Std,", "2024,1,31,23,", "2024,2,1,0,", "2024,2,1,1,"),
    "minutes of any name": labelled("R,M,D,G,Perc,", *(f"2024,1,22,{h},30," for h in range(3))),
    "pandas": labelled(",hour,", "24,0,", "25,1,", "27,2,"),
    "numbered rows": labelled("Lp,hour,", "1,5,", "2,6,", "3,7,"),
    "hours last": "Café,flat,Ora\n1250.5,0.25,23\n12.5,2,24\n7,3.75,1\n",
    "unreadable total": beside("Total (kWh)", "#REF!", "", 10.75),
    "ranges": at("22-23", "23-24", "0-1"),
    "labels": at("H01", "H02", "H03"),
    "French clock": at("8h00", "9h00", "10h00"),
    "German clock": at("8 Uhr", "9 Uhr", "10 Uhr"),
    "24:00": at("31.12.2024 23:00", "31.12.2024 24:00", "01.01.2025 01:00"),
    "month in words": at("31 janv 2024 23:00", "1 févr 2024 00:00", "1 févr 2024 01:00"),
    "compact": at("2024013123", "2024020100", "2024020101"),
    "seconds since 1970": at("1705881600", "1705885200", "1705888800"),
    "rounded clock": at("2024-01-22 00:00:00", "2024-01-22 00:59:59", "2024-01-22 02:00:00"),
    "summer time": at(*(f"2024-03-31T0{h}:00:00+0{z}:00" for h, z in ((1, 1), (3, 2), (4, 2)))),
    "start and end": labelled(
        "from,to,", *(f"1/1/24 {h}:00,1/{1 + h // 23}/24 {(h + 1) % 24}:00," for h in (21, 22, 23))
    ),
    "site first": labelled("site,at,", "North,0:00,", "North,1:00,", "North,2:00,"),
    "status": beside("Qualität", "ok", "", "geschätzt"),
    "temperature": beside("Außen (°C)", -3, -2.5, 0),
    "price": beside("Preis (ct/kWh)", 30, 28, 28),
    "sum of any name": beside("Razem", 1250.75, 14.5, 10.75),
    "rounded sum": beside("Razem", 1250.8, 14.5, 10.8),
    "mean of any name": beside("Średnia", 625.375, 7.25, 5.375),
    "total with losses": beside("Total load [kWh]", 1300, 15, 11),
    "sum first": labelled("hour,Razem,", "0,1250.75,", "1,14.5,", "2,10.75,"),
    "summary rows": CLEAN + "Średnia,423.33,2\nMax,1250.5,3.75\n,1270,6\n",
    "summary on top": CLEAN.replace("flat\n", "flat\nRazem,1270,6\n"),
    "bare sum row": labelled("", "", "", "") + "1270,6\n",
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
        ("hour,a,b\n0,1,5\n1,2,9\n2,3,7\n", ["a", "b"], [[1, 2, 3], [5, 9, 7]]),
        ("hour,pump,b\n0,30,5\n1,30,9\n", ["pump", "b"], [[30, 30], [5, 9]]),
        ("hour,Total Fitness,b\n0,9,5\n1,8,2\n", ["Total Fitness", "b"], [[9, 8], [5, 2]]),
        ("hour,wing_W,wing_E\n0,9,5\n1,8,2\n", ["wing_W", "wing_E"], [[9, 8], [5, 2]]),
        ("a,b,c\n5,10,15\n2,4,6\n4,8,12\n", list("abc"), [[5, 2, 4], [10, 4, 8], [15, 6, 12]]),
        ("a,b,c\n5,0,5\n2,0,2\n4,0,4\n", list("abc"), [[5, 2, 4], [0, 0, 0], [5, 2, 4]]),
        ("a,b\n1.250,2.500\n", ["a", "b"], [[1.25], [2.5]]),
    ],
)
def test_no_building_is_taken_for_something_else(content, names, demand, saved):
    found = read_profiles(saved(content))
    assert (found.names, found.demand.tolist()) == (names, demand)


@pytest.mark.parametrize(
    "content",
    [
        "hour,a (Wh),b [MWh]\n0,12500,0.002\n",
        "hour,a_Wh,b in MW\n0,12500,0.002\n",
        "hour,a,b\nh,W,MJ\n0,12500,7.2\n",
        "Loads in MWh\nhour,a,b\n0,0.0125,0.002\n",
    ],
)
def test_other_units_are_converted(content, saved, caplog):
    names, demand = read_profiles(saved(content))
    assert (names, demand.ravel().tolist()) == (["a", "b"], pytest.approx([12.5, 2]))
    assert "converted to kWh: 'a" in caplog.text


def test_subtotals_and_their_total_are_left_out_and_named(saved, caplog):
    rows = [(1, 5, 2, 8), (4, 1, 9, 3), (2, 2, 7, 1)]
    body = "".join(
        f"{hour},{a},{b},{a + b},{c},{d},{c + d},{a + b + c + d}\n"
        for hour, (a, b, c, d) in enumerate(rows)
    )
    path = saved(f"Loads\nhour,a,b,north,c,d,south,town\n{body}Total,7,8,15,18,12,30,45\n")
    assert read_profiles(path).names == list("abcd")
    for said in ("lines: 1.", "lines: 6.", "'hour' (counts the hours), 'north' (a sum", "'town'"):
        assert said in caplog.text
    assert read_profiles(path, columns=["north", "south", "town"]).demand[:, 0].tolist() == [
        6,
        10,
        16,
    ]
    with pytest.raises(FileError, match="line 2: has no column 'east'"):
        read_profiles(path, columns=["east"])


def test_several_days_with_counters_of_any_name(saved, caplog):
    rows = [f"{k + 1},2024,2,{1 + k // 24},{k % 24 + 1},{k % 5}.5,{k * k}\n" for k in range(72)]
    header = "Lp,Rok,Mies,Dzień,Godz,a,meter\n"
    assert read_profiles(saved(header + "".join(rows))).names == ["a", "meter"]
    assert "a meter's reading: 'meter'" in caplog.text
    with pytest.raises(FileError, match="line 26: '49 2024 2 3 1' is not one hour"):
        read_profiles(saved(header + "".join(rows[:24] + rows[48:])))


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
        ("Loads in MWh or Wh\n" + CLEAN, "line 1: the titles name several units"),
        (CLEAN + "later,5,6\n", "line 5: 'later' is not one hour after '2'"),
        (at("2024-01-22 00:00", "2024-01-22 01:00", "2024-01-23 02:00"), "line 4: .* not one hour"),
        (at("1/22/24 23:00", "1/22/24 00:00", "1/22/24 01:00"), "line 4: .* not one hour"),
        (at("30 Jan 2024 23:00", "1 Mar 2024 0:00", "1 Mar 2024 2:00"), "not one hour"),
        (at("2024-03-31 01:00", "2024-03-31 03:00", "2024-03-31 04:00"), "line 3: .* not one hour"),
        (at("1705881600", "1705882500", "1705883400"), "line 3: .* not one hour"),
        (at("Mon 23:00", "Tue 01:00", "Tue 02:00"), "line 3: .* not one hour"),
        (labelled("d,HE,", "1/22/24,1,", "1/22/24,2,", "1/23/24,3,"), "line 4: '1/23/24 3' is not"),
        (labelled("d,HE,", "1/22/24,24,", "1/24/24,1,", "1/24/24,2,"), "line 3: .* not one hour"),
        (labelled("d,HE,", "1/22/24,1,", "1/22/24,1,", "1/22/24,2,"), "line 3: .* not one hour"),
        (labelled("day,hour,", "22,0,", "22,1,", "24,2,"), "line 4: '24 2' is not one hour"),
        (labelled("day,hour,", "Mon,23,", "Wed,0,", "Wed,1,"), "line 3: .* not one hour"),
        (labelled("hour,minute,", "0,0,", "1,15,", "2,15,"), "line 3: '1 15' is not one hour"),
        (labelled(",hour,", "0,0,", "1,1,", "2,3,"), "line 4: '3' is not one hour after '1'"),
        ("Datum,a\n" + "22.01.2024,5.5\n" * 96, "line 27: .* not one hour"),
        ("hour,site,load\n0,a,5\n1,a,6\n0,b,7\n1,b,9\n", "again for each 'site'"),
        ("hour,a,b\n0,5,n/a\n1,7,n/a\n", "line 2: the load of 'b' is 'n/a'"),
        ("hour,a,b\n0,5,3 kWh\n1,7,4 kWh\n", "line 2: the load of 'b' is '3 kWh'"),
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
        "~ Init node Term node Length (km) Capacity Free Flow Time B Power\n1 2 8 9 7 0.5 4;",
        "id,from,to,time,capacity,alpha,beta\n0,1,2,7,9,0.5,4",
        "~ Von Nach Kapazität Länge Zeit B Potenz\n1 2 9 8 7 0.5 4",
        "~ 3 4 9 8 7 0.5 4 ;\n1 2 9 8 7 0.5 4 ;\n~ 5 6 9 8 7 0.5 4 ;",
    ],
)
def test_a_networks_header_and_comments(content, saved):
    assert read_network(saved(content)).links == [Link(1, 2, 9, 7, 0.5, 4)]


def test_closed_links_and_infinite_times(saved, caplog):
    rows = [
        "1 2 9 8 7 1 4",
        "2 1 0 8 0 1 4",
        "2 3 9 8 inf 1 4",
        "3 1 9 0 Inf 1 4",
        "3 2 inf 8 7 1 4",
    ]
    links = read_network(saved("<NUMBER OF LINKS> 5\n" + "\n".join(rows))).links
    assert links == [(1, 2, 9, 7, 1, 4), (3, 1, 9, 0, 1, 4), (3, 2, float("inf"), 7, 0, 4)]
    assert "infinite time: 2-1 (line 3), 2-3 (line 4)." in caplog.text
    assert "read as 0: 3-1 (line 5)." in caplog.text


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
        (read_network, "1 2 0 8 7 1 4 ;", "line 1: every link is closed"),
        (read_network, "id,i,j,p,q,r,s,t\n0,1,2,5,0,0,0,1", "line 1: .* no column for: first node"),
        (read_network, "id,from,to,cap,len,x,b,power\n0,1,2,5,1,1,1,4", "for: free-flow time\\."),
        (read_network, "7 1 2 9 8 7 1 4\n8 2 3 9 8 7 1 4\n9 3 1 9 8 7 1 4", "to number the links"),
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
