use std::io::Write;

use mlcache_access::Tenants;
use mlcache_config::Size;

const A: &str = "secret-aaaaaaaaaaaa";
const B: &str = "secret-bbbbbbbbbbbb";
const C: &str = "secret-cccccccccccc";

fn read(text: &str) -> Result<Tenants, String> {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(text.as_bytes()).unwrap();
    Tenants::read(file.path()).map_err(|error| format!("{error:#}"))
}

#[test]
fn a_token_names_its_tenant_and_the_memory_is_divided() {
    let tenants = read(&format!(
        "\u{feff}# ours\r\nshop {A}\r\n\r\n{B}\r\nshop\t{C} 3MB # new\r\n"
    ))
    .unwrap();
    let found = [A, B, C, &A[1..], ""].map(|token| tenants.admit(token.as_bytes()));
    assert_eq!(found, [Some(0), Some(1), Some(0), None, None]);
    assert_eq!(tenants.all()[1].name, "default");
    assert_eq!(
        tenants.divide(Size(4 << 20)).unwrap(),
        [Size(3 << 20), Size(1 << 20)]
    );
    assert!(tenants.divide(Size(2 << 20)).is_err());
}

#[test]
fn a_bad_line_is_named_and_never_quoted() {
    for (text, complaint) in [
        ("# nothing".to_owned(), "no token"),
        ("shop secret".to_owned(), "line 1: a token is 16 to"),
        (format!("{A} shop"), "line 1: the tenant comes first"),
        (format!("a {A}\nb {A}"), "line 2: this token is given twice"),
        (format!("a {A} {B}"), "line 1: the third word is a size"),
        (
            format!("a {A} 1MB\na {B} 2MB"),
            "line 2: a has another size",
        ),
        (format!("a {A} 1MB {B}"), "line 1: expected TOKEN"),
    ] {
        let error = read(&text).err().unwrap();
        assert!(
            error.contains(complaint) && !error.contains("secret"),
            "{error}"
        );
    }
}
