use serde::{Deserialize, Serialize};

use super::Golden;

#[derive(Serialize, Deserialize)]
enum Shape {
    Point,
    Line { from: u8, to: u8, width: Option<u8> },
}

const LINE: Shape = Shape::Line { from: 2, to: 3, width: Some(4) };

#[test]
fn each_kind_of_mistake_is_reported() {
    let both = || vec![("point", Shape::Point), ("line", LINE)];
    let with_line =
        |to, width| vec![("point", Shape::Point), ("line", Shape::Line { from: 2, to, width })];
    for (lines, cases, expected) in [
        ("point 00\nline 0102030104", both(), None),
        ("point 00\nline 0103020104", both(), Some("the format of line changed")),
        ("point 00", both(), Some("\nline 0102030104")),
        ("point 00\nline 0102030104\narc 02", both(), Some("no case uses line arc")),
        ("line 0102030104", vec![("line", LINE)], Some("Shape::Point")),
        ("point 00\nline 0102020104", with_line(2, Some(4)), Some("from unlike to")),
        ("point 00\nline 01020300", with_line(3, None), Some("Shape::Line.width")),
    ] {
        let mut golden = Golden::default();
        golden.add_lines(lines);
        cases.iter().for_each(|(name, shape)| golden.value(name, shape));
        match (&golden.into_failures()[..], expected) {
            ([], None) => {}
            ([failure], Some(expected)) if failure.contains(expected) => {}
            (failures, _) => panic!("expected {expected:?}, found {failures:?}"),
        }
    }
}
