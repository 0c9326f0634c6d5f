//! Files as people save them load as the clean file does, or are refused with the place and the cause.

use hothouse_core::{Header, Result};

use super::{options, read, trickle, write};
use crate::Format;

const COLUMNS: &str = "id UInt32, name String, day Date";
const CLEAN: &str = "(1,'Zoë','2024-03-25'),(2,'a;b','2024-04-03')";

fn load(format: &str, columns: &str, bytes: impl AsRef<[u8]>, settings: &[(&str, &str)]) -> Result<String> {
    let (header, options): (Header, _) = (columns.parse()?, options(settings));
    let batches = read(format, &header, bytes.as_ref(), &options)?;
    Ok(String::from_utf8_lossy(&write("Values", &header, &batches, &options)).into_owned())
}

fn infer(format: &str, bytes: impl AsRef<[u8]>) -> String {
    let options = options(&[("schema_inference_make_columns_nullable", "0")]);
    let header =
        Format::from_name(format).unwrap().infer_header(&options, trickle(bytes.as_ref())).unwrap().unwrap();
    header.iter().map(|column| format!("{} {}", column.name, column.data_type)).collect::<Vec<_>>().join(", ")
}

/// The same text with a byte-order mark, other line endings, and in UTF-16.
fn encodings(text: &str) -> Vec<Vec<u8>> {
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    vec![
        text.into(),
        text.trim_end_matches('\n').into(),
        text.replace('\n', "\r").into(),
        text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        marked.into(),
    ]
}

const SAVED_CSV: &[&str] = &[
    "id,name,day\n1,Zoë,2024-03-25\n2,a;b,2024-04-03\n",
    "\nid,name,day\n\n1,Zoë,2024-03-25\n,,\n2,a;b,2024-04-03\n , ,\n\n",
    "Visitors\nid,name,day\n1,Zoë,2024/03/25\n2,a;b,2024/4/3\n",
    "Visitors,,\n,,\nid,name,day\n1,Zoë,2024-03-25\n2,a;b,2024-04-03\n",
    "\"Visitors, 2024\" (draft)\nMade on Monday, by hand\n\nid,name,day\n1,Zoë,2024-03-25\n2,a;b,2024-04-03\n",
    "id;name;day\n1;Zoë;2024-03-25\n;;\n2;\"a;b\";2024-04-03\n",
    "sep=;\n\"id\";\"name\";\"day\"\n1;\"Zoë\";\"2024-03-25\"\n2;\"a;b\";\"2024-04-03\"\n",
    "id\tname\tday\n1\tZoë\t2024-03-25\n2\ta;b\t2024-04-03\n",
    " id , name,day \n 1 , Zoë , 2024-03-25\n2,a;b,2024-04-03\n",
];

#[test]
fn csv_loads_as_the_clean_file_does() {
    let renamed = ["Day,\" NAME \",Id\n2024-03-25,Zoë,1\n2024-04-03,a;b,2\n"];
    let respelled = ["id,name,day\n1.0,Zoë,25.03.2024\n2.0,a;b,3 Apr 2024\n"];
    for text in SAVED_CSV.iter().chain(&renamed).chain(&respelled) {
        for (bytes, format) in
            encodings(text).iter().flat_map(|bytes| [(bytes, "CSV"), (bytes, "CSVWithNames")])
        {
            assert_eq!(
                load(format, COLUMNS, bytes, &[]).as_deref(),
                Ok(CLEAN),
                "{format}: {}",
                bytes.escape_ascii()
            );
        }
    }
}

#[test]
fn csv_infers_as_the_clean_file_does() {
    for text in SAVED_CSV {
        for (bytes, format) in
            encodings(text).iter().flat_map(|bytes| [(bytes, "CSV"), (bytes, "CSVWithNames")])
        {
            assert_eq!(
                infer(format, bytes),
                "id Int64, name String, day Date",
                "{format}: {}",
                bytes.escape_ascii()
            );
        }
    }
}

#[test]
fn tsv_and_json_load_as_the_clean_file_does() {
    let tsv = "Visitors\t\t\n\t\t\n ID\tday\tName \n1\t2024/03/25\tZoë\n\n2\t2024-04-03\ta;b\n";
    let rows = "{\"ID\":1,\"name\":\"Zo\\u00eb\",\"day\":\"2024/03/25\"},\n\n{\"day\":\"2024-04-03\",\"id\":\"2\",\"name\":\"a;b\"}\n";
    let array = format!("[\n{rows}]\n");
    for (format, text) in [("TSV", tsv), ("TSVWithNames", tsv), ("JSONEachRow", rows), ("JSON", &array)] {
        for bytes in encodings(text) {
            assert_eq!(
                load(format, COLUMNS, &bytes, &[]).as_deref(),
                Ok(CLEAN),
                "{format}: {}",
                bytes.escape_ascii()
            );
        }
    }
}

#[test]
fn what_is_wrong_is_refused_with_its_place_and_cause() {
    let refusal = |format, text: &str| load(format, COLUMNS, text, &[]).unwrap_err().message().to_owned();
    let third_line = |row: &str| refusal("CSVWithNames", &format!("id,name,day\n1,a,2024-01-01\n{row}"));
    assert_eq!(
        third_line("2,b,03/04/2024"),
        "Cannot parse '03/04/2024' as Date: the day and the month could be either way round: at line 3, column 3 (day)"
    );
    assert_eq!(third_line("two,b,2024-01-01"), "Cannot parse 'two' as UInt32: at line 3, column 1 (id)");
    assert!(
        third_line("2,\"b")
            .ends_with("inside a quoted field that is never closed: at line 3, column 2 (name)")
    );
    assert!(third_line("2,\"b\nc\",2024-02-30").ends_with("no such date: at line 4, column 3 (day)"));
    assert!(third_line("4294967296,b,2024-01-01").contains("outside the range"));
    assert!(third_line("2,b,24/03/25").contains("could be taken for the day"));
    assert!(third_line("2,b,2024-03-25 10:00:00").contains("its time of day would be lost"));
    assert!(third_line("2.000,b,2024-03-25").starts_with("Cannot parse '2.000' as UInt32"));
    assert!(third_line("2,b").starts_with("Expected 3 fields, but found 2"));
    assert!(refusal("CSVWithNames", "x,y,z\n1,a,2024-01-01").starts_with("The header matches no column"));
    assert!(
        refusal("CSVWithNames", "id,id,day\n1,1,2024-01-01").starts_with("The header names one column twice")
    );
    assert!(refusal("JSONEachRow", "[{\"id\":1},").contains("its array is never closed"));
    assert!(refusal("JSONEachRow", "{}\n{\"id\":\"x\"}").ends_with("at line 2, column 1 (id)"));
}

#[test]
fn no_leniency_touches_a_row_that_was_written() {
    let pairs = "a String, b String";
    assert_eq!(load("CSV", pairs, "\"A\",\"B\"\n\"\",\"\"\n", &[]).unwrap(), "('A','B'),('','')");
    assert_eq!(load("CSV", pairs, "\"x\",\"\"\n\"a\",\"b\"\n", &[]).unwrap(), "('x',''),('a','b')");
    assert_eq!(load("TSV", pairs, "x\t\nA\tB\n\t\n", &[]).unwrap(), "('x',''),('A','B'),('','')");
    assert_eq!(load("TSV", pairs, "\u{feff}x\ty\n", &[]).unwrap(), "('\u{feff}x','y')");
    assert_eq!(load("TSVWithNames", "a String", "a\n\nx\n", &[]).unwrap(), "(''),('x')");
    assert_eq!(load("TSVRaw", "a String", "x\r\n", &[]).unwrap(), r"('x\r')");
    let nulls = [("format_csv_null_representation", "")];
    assert_eq!(
        load("CSVWithNames", "a Nullable(Int8), b Nullable(Int8)", "a,b\n,\n", &nulls).unwrap(),
        "(NULL,NULL)"
    );
    assert!(load("CSVWithNames", pairs, "\"x\",\"y\"\n\"a\",\"b\"\n", &[]).is_err());
}

#[test]
fn settings_keep_blank_rows_and_skip_bad_ones() {
    let keep = [("input_format_csv_skip_blank_rows", "0")];
    assert_eq!(load("CSVWithNames", "a Int8, b String", "a,b\n,\n\n", &keep).unwrap(), "(0,''),(0,'')");
    let one_error = [("input_format_allow_errors_num", "1")];
    assert_eq!(load("CSV", "a String, b Int8", "x,1\ny,?\nz,3\n", &one_error).unwrap(), "('x',1),('z',3)");
    assert!(load("CSV", "a Int8", "?\n?\n", &one_error).is_err());
}

#[test]
fn a_row_over_the_limit_is_refused() {
    let limit = [("input_format_max_row_bytes", "100000")];
    let (mut binary, text) = (Vec::new(), "x".repeat(400_000));
    crate::wire::write_string(&text, &mut binary);
    for (format, bytes) in [("CSV", text.as_bytes()), ("RawBLOB", text.as_bytes()), ("RowBinary", &binary)] {
        assert_eq!(load(format, "s String", bytes, &[]).unwrap().len(), 400_004);
        let refusal = load(format, "s String", bytes, &limit).unwrap_err();
        assert!(refusal.message().contains("input_format_max_row_bytes"), "{format}: {refusal}");
    }
}

#[test]
fn omitted_values_are_marked() {
    let header: Header = "a Int8, b Nullable(Int8), c Int8".parse().unwrap();
    let input = trickle(br#"{"a":null,"b":null,"c":1} {"a":1,"c":1}"#);
    let mut reader = Format::from_name("JSONEachRow").unwrap().reader(&header, &options(&[]), input).unwrap();
    let rows = |mask: &Option<arrow::buffer::BooleanBuffer>| {
        mask.as_ref().map(|mask| mask.set_indices().collect::<Vec<_>>())
    };
    assert_eq!(
        reader.next().unwrap().unwrap().omitted.iter().map(rows).collect::<Vec<_>>(),
        [Some(vec![0]), Some(vec![1]), None]
    );
}

const ORDERS: &str = "order_id UInt32, unit_price Float64, day Date";

#[test]
fn orders_load_however_they_were_saved() {
    let files = [
        ("CSV", "Order ID,Unit Price,day\n1,1234.5,2024-04-03\n"),
        ("CSVWithNames", "unit-price,OrderId,DAY\n1234.5,1,2024-04-03\n"),
        ("JSONEachRow", "{\"orderId\":1,\"Unit Price\":1234.5,\"day\":\"03.04.2024\"}\n"),
        ("TSV", "1\t1234.5\t2024-04-03\n\t\t\n"),
        ("TSVWithNames", "order_id\tunit_price\tday\n\t\t\n1\t1234.5\t2024-04-03\n"),
        ("TSV", "\"1\"\t\"1234.5\"\t\"2024-04-03\"\n"),
        ("TSV", "\"order_id\"\t\"unit_price\"\t\"day\"\n\"1\"\t\"1234.5\"\t\"2024-04-03\"\n"),
        ("TSVWithNames", "\"Order ID\"\t\"Unit Price\"\t\"day\"\n\"1\"\t\"1234.5\"\t\"2024-04-03\"\n"),
        ("CSV", "1;1234,5;2024-04-03\n"),
        ("CSV", "1;1.234,50;3.4.2024\n;;\n"),
        ("CSVWithNames", "Order ID;Unit Price;Day\n1;1234,5;03.04.2024\n"),
    ];
    for (format, text) in files {
        for bytes in encodings(text) {
            let loaded = load(format, ORDERS, &bytes, &[]);
            assert_eq!(
                loaded.as_deref(),
                Ok("(1,1234.5,'2024-04-03')"),
                "{format}: {}",
                bytes.escape_ascii()
            );
        }
    }
}

#[test]
fn a_loose_name_must_mean_one_column() {
    let twins = "order_id UInt8, orderid UInt8";
    assert_eq!(load("CSVWithNames", twins, "ORDERID,Order_ID\n1,2\n", &[]).unwrap(), "(2,1)");
    let refusal = load("CSVWithNames", twins, "Order ID,orderid\n1,2\n", &[]).unwrap_err();
    assert!(refusal.message().contains("'Order ID' could be any of several columns"), "{refusal}");
    assert_eq!(load("JSONEachRow", "id UInt8, n UInt8", r#"{"_id":7,"n":1}"#, &[]).unwrap(), "(0,1)");
}

#[test]
fn a_point_in_a_semicolon_file_is_settled_by_other_numbers_or_the_setting() {
    let prices = |rows: &str, mark| {
        let settings = [("input_format_csv_decimal_separator", mark)];
        load("CSV", "id UInt8, price Float64", format!("id;price\n{rows}"), &settings)
    };
    assert_eq!(prices("1;1.200\n2;0,5\n", "auto").unwrap(), "(1,1200),(2,0.5)");
    assert_eq!(prices("1;1.200\n2;0.5\n", "auto").unwrap(), "(1,1.2),(2,0.5)");
    assert_eq!(prices("1;1.200\n", ",").unwrap(), "(1,1200)");
    assert_eq!(prices("1;1.200\n", ".").unwrap(), "(1,1.2)");
    for outcome in [prices("1;1.200\n", "auto"), load("CSV", "id UInt8, price Float64", "1;1.234\n", &[])] {
        let refusal = outcome.unwrap_err();
        assert!(refusal.message().contains("input_format_csv_decimal_separator"), "{refusal}");
    }
}

#[test]
fn what_only_looks_saved_by_hand_loads_as_it_was_written() {
    let semicolons = [("format_csv_delimiter", ";")];
    let numbers = "a Float64, b Decimal(9, 3), s String";
    assert_eq!(load("CSV", numbers, "1.234;1.200;\"1,5\"\n", &semicolons).unwrap(), "(1.234,1.2,'1,5')");
    assert_eq!(load("CSV", "s String", "\"a;b\"\n", &[]).unwrap(), "('a;b')");
    assert_eq!(load("TSV", "a String, b String", "\"x\"\t\"y\"\n", &[]).unwrap(), "('\"x\"','\"y\"')");
    assert_eq!(load("RowBinary", "n UInt32", [0x1f, 0x8b, 8, 0], &[]).unwrap(), "(559903)");
}

#[test]
fn compression_is_recognised_by_its_magic() {
    for name in ["gzip", "zstd", "lz4"] {
        let mut encoder = crate::compression::Codec::from_name(name).unwrap().unwrap().encoder(3).unwrap();
        let mut bytes = Vec::new();
        encoder.write(SAVED_CSV[0].as_bytes(), &mut bytes).unwrap();
        encoder.finish(&mut bytes).unwrap();
        assert_eq!(load("CSV", COLUMNS, &bytes, &[]).as_deref(), Ok(CLEAN), "{name}");
        assert_eq!(infer("CSV", &bytes), "id Int64, name String, day Date", "{name}");
    }
    let refusal = load("CSV", COLUMNS, b"\xfd7zXZ\0\0\x04", &[]).unwrap_err();
    assert!(refusal.message().contains("compressed with xz"), "{refusal}");
}

#[test]
fn inference_keeps_what_the_file_says() {
    assert_eq!(infer("CSV", "zip,n\n01234,0\n99999,0.5\n"), "zip String, n Float64");
    assert_eq!(infer("CSV", "id;ip\n1;10.100.200.250\n"), "id Int64, ip String");
    assert_eq!(infer("CSV", "007,7\n"), "c1 String, c2 Int64");
    assert_eq!(infer("CSV", "zip\n01234\n"), "zip String");
    assert_eq!(infer("TSV", "id\tn\n1\t\n2\t5\n"), "id Int64, n Int64");
    assert_eq!(infer("CSV", "\"id\",\"name\"\n\"1\",\"a\"\n"), "id String, name String");
    let quoted = "\"city\";\"price\"\n\"Ulm\";\"2,5\"\n";
    assert_eq!(load("CSV", &infer("CSV", quoted), quoted, &[]).unwrap(), "('Ulm','2,5')");
    assert_eq!(infer("CSV", "1;1234,5;2024-04-03\n"), "c1 Int64, c2 Float64, c3 Date");
}

#[test]
fn a_split_at_commas_that_happens_to_fit_does_not_win() {
    assert_eq!(
        load("CSV", "item String, price Float64", "tea;12,5\nrum;13,5\n", &[]).as_deref(),
        Ok("('tea',12.5),('rum',13.5)")
    );
    assert_eq!(infer("CSV", "name;price, net\ntea;12,5\n"), "name String, price, net Float64");
}

#[test]
fn a_header_is_seen_above_text_and_above_dotted_dates() {
    assert_eq!(
        load("CSV", "first_name String, last_name String", "First Name,Last Name\nA,B\n", &[]).as_deref(),
        Ok("('A','B')")
    );
    assert_eq!(infer("CSV", "name,day\nAl,03.04.2024\n"), "name String, day String");
}

#[test]
fn a_header_over_text_alone_is_told_by_its_words_or_asked_about() {
    assert_eq!(infer("CSV", "\"name\",\"city\"\n\"Al\",\"Oslo\"\n"), "name String, city String");
    assert_eq!(
        infer("CSV", "\"Last Name\";\"Post\"\n\"Li\";\"a@b.no\"\n\"Ng\";\"c@d.no\"\n"),
        "Last Name String, Post String"
    );
    assert_eq!(infer("CSV", "userName,team\nal,red\n"), "userName String, team String");
    assert_eq!(infer("TSV", "\"userName\"\t\"team\"\n\"al\"\t\"red\"\n"), "userName String, team String");
    assert_eq!(infer("TSV", "user\tteam\nal\tred\n"), "c1 String, c2 String");
    assert_eq!(infer("CSV", "\"user\"\n\"admin\"\n"), "c1 String");
    assert_eq!(
        infer("CSV", "\"Main Street\",\"open source\"\n\"Elm Road\",\"closed\"\n"),
        "c1 String, c2 String"
    );
    for rows in
        ["\"Al\",\"Oslo\"\n\"Bo\",\"Rome\"\n", "\"name\",\"x\"\n\"city\",\"y\"\n", "\"name\",\"city\"\n"]
    {
        assert_eq!(infer("CSV", rows), "c1 String, c2 String");
    }
    let unclear = "\"Name\",\"Pet\"\n\"Al\",\"Cat\"\n";
    let ask = |settings| {
        Format::from_name("CSV").unwrap().infer_header(&options(settings), trickle(unclear.as_bytes()))
    };
    assert!(
        ask(&[])
            .unwrap_err()
            .message()
            .contains("CSVWithNames for names, or set input_format_csv_detect_header")
    );
    assert_eq!(ask(&[("input_format_csv_detect_header", "0")]).unwrap().unwrap()[0].name, "c1");
    assert_eq!(load("CSV", "a String, b String", unclear, &[]).unwrap(), "('Name','Pet'),('Al','Cat')");
}
