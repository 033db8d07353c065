"""Warranty tables in files: cells with their types, damage, and the caps on size."""

import decimal
import gzip
import io
import re
import tempfile
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.datetime import MAC_EPOCH

from lbsurv import DataWarning, InputError
from lbsurv.reliability import read_warranty

pytestmark = pytest.mark.filterwarnings("error::lbsurv.DataWarning")
TABLE = [
    ["month", "shipped", "2024-11", "2024-12", "2025-01"],
    ["2024-10", 500, 2, 6, 9],
    ["2024-11", 400, None, 1, 5],
    ["2024-12", 300, None, None, 3],
]
# Each shipment's returns by age, and then its survivors.
COUNTS = [2, 6, 9, 483, 1, 5, 394, 3, 297]
CSV = "\n".join(",".join("" if cell is None else str(cell) for cell in row) for row in TABLE)
SHEET = "xl/worksheets/sheet1.xml"


def book_of(**cells):
    book = openpyxl.Workbook()
    for row in TABLE:
        book.active.append(row)
    for address, value in cells.items():
        book.active[address] = value
    return book


def bytes_of(book):
    book.save(file := io.BytesIO())
    return file.getvalue()


def counts(content, **options):
    if isinstance(content, openpyxl.Workbook):
        content = bytes_of(content)
    file = io.StringIO(content) if isinstance(content, str) else io.BytesIO(content)
    return read_warranty(file, **options)["count"].tolist()


def parts_of(book):
    with zipfile.ZipFile(io.BytesIO(bytes_of(book))) as archive:
        return {name: archive.read(name).decode() for name in archive.namelist()}


def zipped(parts, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(file := io.BytesIO(), "w", method) as archive:
        for name, text in parts.items():
            archive.writestr(name, text)
    return file.getvalue()


def with_cell(parts, address, attributes, content):
    """The parts with one cell of the first sheet written as another program would."""
    cell = f'<c r="{address}" {attributes}>{content}</c>'
    sheet, n_replaced = re.subn(f'<c r="{address}".*?</c>', cell, parts[SHEET])
    assert n_replaced == 1
    return parts | {SHEET: sheet}


def with_shared_texts(parts, texts):
    links = "xl/_rels/workbook.xml.rels"
    link = '<Relationship Id="texts" Type="any/sharedStrings" Target="texts.xml"/></Relationships>'
    return parts | {
        links: parts[links].replace("</Relationships>", link),
        "xl/texts.xml": "<sst>" + "".join(f"<si>{text}</si>" for text in texts) + "</sst>",
    }


def as_calculated(parts):
    return parts | {"xl/workbook.xml": parts["xl/workbook.xml"].replace("fullCalcOnLoad", "other")}


@pytest.mark.parametrize("error", ["#REF!", "#DIV/0!", "#NAME?", "=A9"])
@pytest.mark.parametrize(
    "addresses",
    ["D2", "E2 E3 E4", "B3 D3 E3", "B2 B3 B4", "E1", "C1 D1 E1", "A4", "A2 A3 A4", "C4"],
)
def test_a_cell_without_its_value_is_named(error, addresses):
    book = book_of(**dict.fromkeys(addresses.split(), error))
    what = "a formula with no stored value" if error[0] == "=" else re.escape(error)
    with pytest.raises(InputError, match=f"{what} in cell {addresses[:2]}"):
        counts(book, blank_is_zero=True)


def test_an_error_is_named_in_any_table():
    with pytest.raises(InputError, match="#BEZUG! in cell B3"):
        counts(CSV.replace("400,,1,5", "#BEZUG!,,#BEZUG!,#BEZUG!"))
    frame = pd.read_csv(io.StringIO(CSV.replace(",6,", ",#REF!,")), index_col=0)
    with pytest.raises(InputError, match="#REF! in row 1 of column 3"):
        read_warranty(frame)
    with pytest.raises(InputError, match="#REF! in cell B4"):
        counts(frame.T.to_csv())


def test_cells_that_no_count_rests_on_may_lack_their_values():
    totals = {"F1": "Total", "A5": "Total"} | dict.fromkeys(["F2", "F3", "F4", "B5", "E5"], "=A9")
    assert counts(book_of(**totals, H9="#REF!", C3="#N/A")) == COUNTS
    with pytest.warns(DataWarning, match="Left out the column 'latest'"):
        assert counts(book_of(F1="latest", F2="=A9", F3="=A9", F4="=A9")) == COUNTS
    with pytest.warns(DataWarning, match="2025-02 has #N/A"):
        assert counts(book_of(F1="2025-02", F2="#N/A", F3="#N/A", F4="#N/A")) == COUNTS
    with pytest.raises(InputError, match=r"missing in row 2024-10, column 2024-12 \(#N/A\)"):
        counts(book_of(D2="#N/A"), blank_is_zero=True)


def test_a_formula_counts_by_its_stored_value():
    parts = with_cell(parts_of(book_of(C3=0)), "D2", "", "<f>3+3</f><v>6.0000000000000009</v>")
    parts = with_cell(parts, "C3", 't="str"', '<f>""</f><v></v>')
    assert counts(zipped(as_calculated(parts))) == COUNTS
    zero = with_cell(parts_of(book_of()), "E4", "", "<f>A9</f><v>0</v>")
    assert counts(zipped(as_calculated(zero))) == [*COUNTS[:-2], 300]
    # Some writers store 0 for every formula, and mark the workbook as yet to be calculated.
    with pytest.raises(InputError, match="no stored value in cell E4"):
        counts(zipped(zero))


@pytest.mark.parametrize("epoch", [None, MAC_EPOCH])
def test_dates_stay_dates(epoch):
    months = pd.date_range("2024-10-01", periods=4, freq="MS").to_pydatetime()
    addresses = ["A2", "A3", "A4", "C1", "D1", "E1"]
    book = book_of(**dict(zip(addresses, [*months[:3], *months[1:]], strict=True)))
    book.epoch = epoch or book.epoch
    rows = read_warranty(io.BytesIO(bytes_of(book)))
    assert rows["count"].tolist() == COUNTS
    assert list(rows["shipment"].unique()) == list(months[:3])


def test_shared_texts_and_cells_without_addresses():
    parts = with_cell(parts_of(book_of(C3=0, C4=0, D4=0)), "B1", 't="s"', "<v>1</v>")
    styled = "<r><t>ship</t></r><r><rPr><b/></rPr><t>ped</t></r><rPh><t>guide</t></rPh>"
    parts = with_shared_texts(parts, ["<t>other</t>", styled, f"<t>{'x' * 5_000_000}</t>"])
    parts[SHEET] = re.sub(r' r="\w+"|<v>0</v>', "", parts[SHEET])
    assert counts(zipped(parts)) == COUNTS


@pytest.mark.parametrize("stray", ["note", 7])
def test_far_cells_cost_nothing(stray):
    book = book_of(XFD1048576=stray, A70000="end")
    book.active.merged_cells.add("G10:XFC1048575")
    assert counts(book) == COUNTS
    assert counts(CSV + "\n" * 50_000 + "," * 16_000 + str(stray)) == COUNTS


def test_a_far_count_is_named():
    with pytest.raises(InputError, match="count in cell C900000 is not labelled"):
        counts(book_of(C900000=4))


def test_a_count_may_not_be_merged_over_two_periods():
    book = book_of()
    book.active.merge_cells("C2:D2")
    with pytest.raises(InputError, match="merged cell, which covers cell D2"):
        counts(book, blank_is_zero=True)
    book = book_of()
    book.active.insert_rows(1)
    book.active["A1"] = "Returns in 2024"
    book.active.merge_cells("A1:E1")
    book.active.merge_cells("C5:D5")
    assert counts(book) == COUNTS


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_a_hidden_sheet_is_read_only_if_it_is_chosen(state):
    book = book_of(B2=600)
    old = book.active
    old.title = "Old"
    new = book.copy_worksheet(old)
    new["B2"] = 500
    old.sheet_state = state
    assert counts(book) == COUNTS
    with pytest.warns(DataWarning, match="Pass sheet='Old'"):
        assert counts(book, sheet=0)[3] == 583
    new["B1"] = "notes"
    with pytest.raises(InputError, match=r"Hidden sheets .* sheet='Old'"):
        counts(book)
    assert counts(book, sheet="Old")[3] == 583
    for sheet in ("Older", 2, -1, ["Old"]):
        with pytest.raises(InputError, match="Unknown sheet"):
            counts(book, sheet=sheet)


def test_only_the_chosen_sheet_is_read(monkeypatch):
    book = book_of()
    claims = book.create_sheet("Claims")
    for number in range(200):
        claims.append([number, "shipped"])
    monkeypatch.setattr("lbsurv.reliability.grid.MOST_CELLS", 300)
    with pytest.raises(InputError, match=r"more than 300 cells.* sheet="):
        counts(book)
    assert counts(book, sheet="Sheet") == COUNTS
    damaged = parts_of(book) | {"xl/worksheets/sheet2.xml": "<"}
    assert counts(zipped(damaged), sheet=0) == COUNTS


def test_a_damaged_workbook_is_refused_or_read_rightly():
    content = bytes_of(book_of())
    flipped = [
        content[:place] + bytes([content[place] ^ 0x55]) + content[place + 1 :]
        for place in range(0, len(content), 17)
    ]
    n_refused = 0
    for damaged in [*flipped, *(content[:end] for end in range(0, len(content), 401))]:
        try:
            assert counts(damaged) == COUNTS
        except InputError:
            n_refused += 1
    assert n_refused > 50


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("<v>6</v>", "<v>six</v>", "could not convert"),
        ('r="D2"', 'r="C2"', "C2 is given twice"),
        ('r="D2" t="n"', 'r="D2" t="s"', "text is missing"),
        ("</worksheet>", "", "ParseError"),
        ("<worksheet", '<!DOCTYPE w [<!ENTITY a "b">]><worksheet', "document type"),
        ("<sheetData>", "<a>" * 200 + "</a>" * 200 + "<sheetData>", "nested"),
        ("month", "x" * 3_000_000, "far longer"),
    ],
    ids=range(7),
)
def test_damaged_xml_is_refused(old, new, message):
    parts = parts_of(book_of())
    with pytest.raises(InputError, match=f"damaged .*{message}"):
        counts(zipped(parts | {SHEET: parts[SHEET].replace(old, new)}))


def test_a_workbook_that_unpacks_to_too_much(monkeypatch):
    parts = parts_of(book_of())
    with pytest.raises(InputError, match="compressed as no spreadsheet"):
        counts(zipped(parts, zipfile.ZIP_BZIP2))
    monkeypatch.setattr("lbsurv.reliability.zipped_xml.MOST_BYTES", 10**6)
    assert counts(zipped(parts | {"xl/media/image1.png": " " * 10**6})) == COUNTS
    with pytest.raises(InputError, match="unpacks to more than 1 MB"):
        counts(zipped(parts | {SHEET: parts[SHEET] + " " * 10**6}))


def test_tables_beyond_the_caps(tmp_path):
    diagonal = book_of()
    for place in range(10, 1500):
        diagonal.active.cell(place, place, 1)
    long_text = CSV + "\n2024-12,1,,,0" * 20_000
    for content, cap in ((diagonal, "2,000,000 cells"), (long_text, "20,000 rows")):
        with pytest.raises(InputError, match=f"too large .* {cap}"):
            counts(content)
    with pytest.raises(InputError, match="2,000,000 cells"):
        read_warranty(pd.DataFrame(np.zeros((2001, 1000), "int8")))
    with (tmp_path / "large.csv").open("wb") as file:
        file.truncate(10**8 + 1)
    with pytest.raises(InputError, match="more than 100 MB"):
        read_warranty(tmp_path / "large.csv")


class Whole:
    def read(self):
        return CSV


class Trickle:
    def __init__(self):
        self.file = io.BytesIO(bytes_of(book_of()))

    def read(self, size):
        return bytearray(self.file.read(100))


def test_anything_with_read_is_a_file(tmp_path):
    for file in (Whole(), Trickle()):
        assert read_warranty(file)["count"].tolist() == COUNTS
    with tempfile.NamedTemporaryFile(dir=tmp_path) as file:
        file.write(bytes_of(book_of()))
        with pytest.raises(InputError, match=r"seek\(0\)"):
            read_warranty(file)
        file.seek(0)
        assert read_warranty(file)["count"].tolist() == COUNTS
    frame = pd.read_csv(io.StringIO(CSV)).assign(read="yes")
    assert read_warranty(frame)["count"].tolist() == COUNTS


def test_an_open_file_that_cannot_be_read(tmp_path):
    book_of().save(path := tmp_path / "book.xlsx")
    with path.open(encoding="utf-8") as file, pytest.raises(InputError, match="'rb'"):
        read_warranty(file)
    with path.open("rb") as file:
        assert read_warranty(file)["count"].tolist() == COUNTS
    cut_short = io.BytesIO(gzip.compress(CSV.encode())[:-20])
    with gzip.open(cut_short) as file, pytest.raises(InputError, match="cannot be read"):
        read_warranty(file)
    with pytest.raises(InputError, match="quote that never closes"):
        counts(CSV.replace("2024-12,300", '"2024-12,300'))


@pytest.mark.parametrize("form", ["{}.000", "{}.00000", "{}000E-3"])
def test_counts_of_a_database_s_decimal_type(form):
    frame = pd.read_csv(io.StringIO(CSV), index_col=0)
    frame = frame.map(lambda n: decimal.Decimal(form.format(int(n)) if n > 0 else "NaN"))
    assert read_warranty(frame)["count"].tolist() == COUNTS


@pytest.mark.parametrize("count", [decimal.Decimal("1.234"), 1234567.125])
def test_a_fraction_is_no_count(count):
    frame = pd.read_csv(io.StringIO(CSV), index_col=0).assign(shipped=[count, 400, 300])
    with pytest.raises(InputError, match="not a whole number"):
        read_warranty(frame)


def test_three_decimals_in_text_do_not_pass_for_thousands():
    text = pd.read_csv(io.StringIO(CSV), index_col=0, dtype={"shipped": float}).astype(float)
    text = text.to_csv(float_format="%.3f")
    with pytest.raises(InputError, match="decimals or thousands"):
        counts(text)
    assert counts(text.replace(".000", "")) == COUNTS
    assert counts(text.replace("500.000", '"1,500.000"')) == [2, 6, 9, 1483, *COUNTS[4:]]


def ods_of(last_cell='<t:table-cell o:value-type="float" o:value="3"/>'):
    def cell(value):
        if isinstance(value, int):
            return f'<t:table-cell o:value-type="float" o:value="{value}"/>'
        return f"<t:table-cell><x:p>{value or ''}</x:p></t:table-cell>"

    blanks = '<t:table-cell t:number-columns-repeated="2"/>'
    rows = ["".join(map(cell, row)) for row in TABLE[:-1]]
    rows.append(cell("2024-12") + cell(300) + blanks + last_cell)
    table = "".join(f"<t:table-row>{row}</t:table-row>" for row in rows)
    table += f'<t:table-row t:number-rows-repeated="1048000">{blanks}</t:table-row>'
    content = (
        '<o:document-content xmlns:o="office" xmlns:t="table" xmlns:x="text" xmlns:c="calc">'
        '<o:style o:name="unseen"><o:table-properties t:display="false"/></o:style>'
        f'<t:table t:name="Old" t:style-name="unseen">{table}</t:table>'
        f'<t:table t:name="New">{table}</t:table></o:document-content>'
    )
    return zipped({"content.xml": content})


def test_an_ods_workbook():
    assert counts(ods_of()) == COUNTS
    for attributes, message in (
        ('t:formula="A9"', "no stored value in cell E4"),
        ('o:value-type="float" o:value="0" c:value-type="error"', "#ERROR! in cell E4"),
        ('o:value-type="float" o:value="1" t:number-columns-repeated="999999999"', "too large"),
    ):
        with pytest.raises(InputError, match=message):
            counts(ods_of(f"<t:table-cell {attributes}/>"))


def test_an_xls_workbook():
    pytest.importorskip("xlrd")
    book = pytest.importorskip("xlwt").Workbook()
    for name in ("Old", "New"):
        sheet = book.add_sheet(name, cell_overwrite_ok=True)
        sheet.visibility = int(name == "Old")
        for row, column in np.ndindex(4, 5):
            sheet.write(row, column, TABLE[row][column])
    assert counts(bytes_of(book)) == COUNTS
    with pytest.raises(InputError, match="damaged"):
        counts(bytes_of(book)[:1500])
    sheet.row(1).set_cell_error(3, "#REF!")
    with pytest.raises(InputError, match="#REF! in cell D2"):
        counts(bytes_of(book), blank_is_zero=True)


@pytest.mark.parametrize("heading", ["No.", "#", "Lot"])
@pytest.mark.filterwarnings("error")
def test_serial_numbers_do_not_date_the_shipments(heading):
    rows = [
        "Month,Shipped,Feb 2024,Mar 2024,Apr 2024,May 2024",
        "Jan 2024,100,1,2,3,4",
        "Feb 2024,110,,1,2,3",
        "Apr 2024,120,,,,1",
    ]
    numbered = [f"{number or heading},{row}" for number, row in enumerate(rows)]
    plain, with_numbers = (read_warranty(io.StringIO("\n".join(each))) for each in (rows, numbered))
    assert with_numbers.equals(plain)
