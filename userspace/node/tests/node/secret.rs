use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use holdline_node::{Secret, SecretError};

fn load(content: &str, mode: u32) -> Result<Secret, SecretError> {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, content).unwrap();
    fs::set_permissions(&file, Permissions::from_mode(mode)).unwrap();
    Secret::load(file.path())
}

#[test]
fn case_and_surrounding_space_do_not_matter() {
    for content in ["ab".repeat(32), format!("\u{feff} {}\r\n", "AB".repeat(32))] {
        assert_eq!(load(&content, 0o400).unwrap(), Secret::from_bytes([0xab; 32]));
    }
}

#[test]
fn keys_differ_by_label_and_by_secret() {
    let (one, two) = (Secret::from_bytes([1; 32]), Secret::from_bytes([2; 32]));
    assert_eq!(one.derive("a"), one.clone().derive("a"));
    assert_ne!(one.derive("a"), one.derive("b"));
    assert_ne!(one.derive("a"), two.derive("a"));
}

#[test]
fn a_bad_secret_is_explained_and_never_quoted() {
    let good = "c0ffee00".repeat(8);
    for (content, mode, cause, fix) in [
        (good.clone(), 0o640, "mode 0640", "chmod 600"),
        (good.clone(), 0o602, "mode 0602", "chmod 600"),
        (good[..63].to_owned(), 0o600, "this has 63", "openssl rand"),
        (String::new(), 0o600, "this has 0", "openssl rand"),
        (format!("0x{good}"), 0o600, "character 2 is not", "openssl rand"),
    ] {
        let error = load(&content, mode).unwrap_err();
        assert!(error.to_string().contains(cause) && error.fix().contains(fix), "{error}");
        assert!(!format!("{error} {error:?}").contains("c0ffee"));
    }
    assert_eq!(format!("{:?}", load(&good, 0o600).unwrap()), "Secret(..)");
}
