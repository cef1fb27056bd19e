use proptest::prelude::*;

use super::*;

const K: &str = "465b5ce8b199b49faa5f0a2ee238a6bc";
const OP: &str = "cdc202d5123e20f62b6d676ac72cb318";
const OPC: &str = "cd63cb71954a9f4e48a5994e37a02baf";

fn plain() -> String {
    format!("imsi,k,opc,name\n001010000000001,{K},{OPC},Café 1\n")
}

fn problems(text: &str) -> Vec<(u64, String)> {
    read(text).unwrap().problems
}

#[test]
fn a_sheet_reads_the_same_however_it_was_saved() {
    let parse = |bytes: &[u8], encoding| {
        let sheet = read(&decode(bytes, encoding).unwrap()).unwrap();
        assert_eq!(sheet.problems, []);
        sheet.rows.iter().map(|row| row.form.parse().unwrap()).collect::<Vec<_>>()
    };
    let expected = parse(plain().as_bytes(), None);
    assert_eq!(expected[0].profile.imsi, "001010000000001");
    assert_eq!(hex::encode(expected[0].keys.as_ref().unwrap().k), K);

    let texts = [
        format!("\u{feff}{}", plain().replace('\n', "\r\n")),
        format!("sep=;\n{}", plain().replace(',', ";")),
        format!("SIM cards, batch 7\n\n,,,\n{}\n , ,,\n", plain()),
        plain().replace("imsi,k,opc,name", " IMSI ,Ki,OPc,NAME,,"),
        plain().replace(K, "46 5B 5C E8 B1 99 B4 9F AA 5F 0A 2E E2 38 A6 BC"),
        plain().replace("opc", "op").replace(OPC, &format!("0x{OP}")),
        plain().replace("\n001", "\n'001"),
        plain().replace("001010000000001", "\"=\"\"001010000000001\"\"\""),
    ];
    for text in texts {
        assert_eq!(parse(text.as_bytes(), None), expected, "{text}");
    }
    let tabbed = format!("\u{feff}{}", plain().replace(',', "\t"));
    for unit in [u16::to_le_bytes, u16::to_be_bytes] {
        assert_eq!(parse(&tabbed.encode_utf16().flat_map(unit).collect::<Vec<_>>(), None), expected);
    }
    let latin: Vec<u8> = plain().chars().map(|each| each as u8).collect();
    assert_eq!(parse(&latin, Some("windows-1252")), expected);
    assert!(decode(&latin, None).unwrap_err().contains("line 2 is not UTF-8"));
}

#[test]
fn a_damaged_imsi_is_refused_with_its_line_and_cause() {
    for (imsi, cause) in [
        ("1.01E+12", "scientific notation"),
        ("\"1,01E+12\"", "scientific notation"),
        ("1010000000002", "leading zeros"),
        ("10100000000002", "leading zeros"),
        ("1010000000002.0", "formatted as a number"),
        ("0010100000000022", "16 digits"),
        ("001010000000001", "also in row 2"),
        ("", "imsi is empty"),
    ] {
        let found = problems(&format!("{}\n\n{imsi},{K},{OPC},\n", plain()));
        assert!(matches!(&found[..], [(5, problem)] if problem.contains(cause)), "{imsi}: {found:?}");
    }
}

#[test]
fn no_problem_quotes_a_key() {
    let header: Vec<_> = Field::all().map(Field::heading).collect();
    for key in [K, &K[1..]] {
        let [(_, problem)] = &problems(&format!("{}\n{}", header.join(","), [key; 13].join(",")))[..] else {
            panic!("the row was accepted");
        };
        assert!(!problem.contains(&K[4..12]), "{problem}");
    }
}

#[test]
fn rows_are_never_lost_in_silence() {
    let second = format!("001010000000002,{K},{OPC}");
    let unclosed = format!("imsi,k,opc,note\n001010000000001,{K},{OPC},\"oops\n{second},fine\n");
    assert!(problems(&unclosed)[0].1.contains("quote"));
    assert!(problems(&format!("{}{second},Lab, east\n", plain()))[0].1.contains("more cells"));
    assert!(read(&second).err().unwrap().contains("no header"));
    assert!(read("imsi,k,ki\n").err().unwrap().contains("two columns for k"));
    assert_eq!(read("imsi,k,opc,ICCID\n").unwrap().ignored, ["ICCID"]);
}

proptest! {
    #[test]
    fn an_exported_name_is_no_formula_and_comes_back_unchanged(name in "[-=+@'\";, a]{0,8}") {
        let form = Form([(Field::Imsi, "001010000000001".into()), (Field::Name, name)].into());
        let mut bytes = Vec::new();
        let mut writer = Writer::new(&mut bytes, false)?;
        writer.write(&form)?;
        writer.finish()?;
        for delimiter in *b",;" {
            let mut spreadsheet = csv::ReaderBuilder::new();
            for record in spreadsheet.delimiter(delimiter).flexible(true).from_reader(&bytes[..]).records() {
                prop_assert!(!record?.iter().any(|cell| cell.trim().starts_with(['=', '+', '-', '@'])));
            }
        }
        let sheet = read(str::from_utf8(&bytes)?).unwrap();
        prop_assert_eq!(sheet.rows[0].form.parse(), form.parse());
    }

    #[test]
    fn every_row_is_read_or_refused(cells in prop::collection::vec("[^\",\n\r]{0,18}|[0-9a-fx:;@. *+-]{0,18}", 12)) {
        let header: Vec<_> = Field::all().map(Field::heading).collect();
        let sheet = read(&format!("{}\n001010000000001,{}", header.join(","), cells.join(","))).unwrap();
        prop_assert_eq!(sheet.rows.len() + sheet.problems.len(), 1);
    }
}
