"""Writes one small rate deck as .xlsx, .xls and .ods into the folder that is named."""

import datetime
import sys

import openpyxl
import pyexcel_ods3
import xlwt

folder, march = sys.argv[1], datetime.date(2027, 3, 1)
header = ["Destination", "Dial codes", "Rate\n(CHF)", "Effective date"]
sheets = {
    "Standard": [
        ["A carrier's prices"],
        [],
        header,
        ["New Zealand", 64, 0.05, march],
        ["Mobile & pagers", "6421, 6422", 0.1 + 0.2, march],
        [],
        ["Prices exclude tax."],
    ],
    "Premium": [header, ["New Zealand", 64, 0.09, march]],
}

pyexcel_ods3.save_data(f"{folder}/rates.ods", sheets)
new, old = openpyxl.Workbook(), xlwt.Workbook()
for name, rows in sheets.items():
    new_sheet, old_sheet = new.create_sheet(name), old.add_sheet(name)
    for number, row in enumerate(rows):
        new_sheet.append(row)
        for place, cell in enumerate(row):
            shown = "YYYY-MM-DD" if cell == march else "General"
            old_sheet.write(number, place, cell, xlwt.easyxf(num_format_str=shown))
# The date of the first rate is for the second too.
new["Standard"].merge_cells("D4:D5")
new.save(f"{folder}/rates.xlsx")
old.save(f"{folder}/rates.xls")
