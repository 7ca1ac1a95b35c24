"""The option `where`: its syntax, the meaning of its comparisons, and the rows that it keeps.

- A value's spelling says how the cells are read, so CSV and typed tables give the same rows: '007'
  is not 7. There are no wildcards. A cell that differs only in case is not equal, with a warning.
- `true` matches booleans, "true" in any case, and Zeek's T.
- Times and times of day are in `tz`, or else the column's zone. A date means its midnight.
- Empty cells meet no comparison but `is empty`, `!=` and `not in`.
- A column's name may hold points, dashes and spaces. One with other signs needs backticks, and so
  does a column on the right of `==` or `!=`.
- The other cells of a row that is left out may hold anything. A condition that keeps no row is an
  error.
- A cell that decides its row under `<`, `>` or a network must be a number, date or address.
  Otherwise it is an error, or is dropped under `missing="drop"` (a date under `bad_dates="drop"`).
  "-", NA and null count as empty there.
- On a column that is split, the condition is about each label. Any other list meets it if one of
  its members does.
"""
