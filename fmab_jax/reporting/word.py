"""The tables and the methods as a Word document."""

import io
from collections.abc import Iterable
from typing import Any

from docx import Document
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import parse_xml
from docx.oxml.ns import nsdecls
from docx.shared import Inches, Pt

from fmab_jax.reporting.journal_tables import Column, JournalTable, page_shares
from fmab_jax.reporting.spreadsheets import xml_text

_TEXT_INCHES = 6.5
_RULE = 'w:val="single" w:sz="6" w:color="000000"'


def word_file(tables: Iterable[JournalTable], methods: str) -> bytes:
    """Each table has its number, its title, three rules and a note."""
    document, buffer = Document(), io.BytesIO()
    document.core_properties.author = document.core_properties.comments = ""
    page = document.sections[0]
    page.left_margin = page.right_margin = Inches(1)
    body = document.styles["Normal"]
    body.font.name, body.font.size = "Times New Roman", Pt(11)
    body.paragraph_format.space_after = Pt(4)
    small = document.styles.add_style("Table text", body.type)
    small.base_style, small.font.size = body, Pt(9)
    small.paragraph_format.space_before = small.paragraph_format.space_after = Pt(1)
    small.paragraph_format.line_spacing = 1
    _title(document, "Method").bold = True
    document.add_paragraph(xml_text(methods))
    for table in tables:
        for position, block in enumerate(table.blocks):
            _title(
                document, f"Table {table.number}{' (continued)' if position else ''}"
            ).bold = True
            _title(document, table.title, gap=0).italic = True
            _table(document, block, small)
        if table.note:
            note = document.add_paragraph(style=small)
            note.add_run("Note. ").italic = True
            note.add_run(xml_text(table.note))
    document.save(buffer)
    return buffer.getvalue()


def _title(document: Any, text: str, gap: int = 22) -> Any:
    paragraph = document.add_paragraph()
    paragraph.paragraph_format.keep_with_next = True
    paragraph.paragraph_format.space_before = Pt(gap)
    return paragraph.add_run(xml_text(text))


def _table(document: Any, columns: list[Column], style: Any) -> None:
    rows = list(zip(*([column.heading, *column.cells] for column in columns), strict=True))
    table = document.add_table(len(rows), len(columns))
    table.autofit = False
    widths = [Inches(_TEXT_INCHES * share) for share in page_shares(columns)]
    for word_column, width in zip(table.columns, widths, strict=True):
        word_column.width = width
    margins = "".join(f'<w:{side} w:w="45" w:type="dxa"/>' for side in ("left", "right"))
    properties = table._tbl.tblPr
    properties.insert_element_before(_xml("tblCellMar", margins), "w:tblLook")
    for i, (row, texts) in enumerate(zip(table.rows, rows, strict=True)):
        is_header, is_last = i == 0, i == len(rows) - 1
        rules = f"<w:top {_RULE}/>" if i == 0 else ""
        rules += f"<w:bottom {_RULE}/>" if is_header or is_last else ""
        if is_header:  # which Word then repeats on each page
            row._tr.get_or_add_trPr().append(_xml("tblHeader"))
        for cell, column, width, text in zip(row.cells, columns, widths, texts, strict=True):
            cell.width = width
            if rules:
                cell._tc.get_or_add_tcPr().append(_xml("tcBorders", rules))
            paragraph = cell.paragraphs[0]
            paragraph._p.style = style.style_id  # python-docx's own setter searches all the styles
            paragraph.add_run(xml_text(text))
            paragraph.paragraph_format.keep_with_next = not is_last
            if column.numeric:
                paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT
            if column.indented:
                paragraph.paragraph_format.left_indent = style.font.size


def _xml(tag: str, content: str = "") -> Any:
    return parse_xml(f"<w:{tag} {nsdecls('w')}>{content}</w:{tag}>")
