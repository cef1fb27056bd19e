use std::fs;
use std::path::Path;

use holdline_lab::{Error, Lab};

use crate::pair;

#[test]
fn dropping_a_lab_removes_its_processes_mounts_namespaces_and_files() {
    let lab = pair();
    let (dir, netns) = (lab.dir().to_owned(), Path::new("/run/netns").join(lab.host("a").unwrap().netns));
    let orphan = lab.run("a", ["sh", "-c", "setsid sleep 600 & echo $!"]).unwrap();
    let orphan = Path::new("/proc").join(orphan.trim()).join("ns/net");
    lab.run("a", ["mkdir", "pin dir"]).unwrap();
    lab.run("a", ["mount", "-t", "bpf", "bpf", "pin dir"]).unwrap();
    let is_mounted = || fs::read_to_string("/proc/mounts").unwrap().contains(dir.to_str().unwrap());
    lab.freeze("a").unwrap();
    assert!(is_mounted() && orphan.exists() && netns.exists());

    drop(lab);
    assert!(!is_mounted() && !orphan.exists() && !netns.exists() && !dir.exists());
}

#[test]
fn a_name_belongs_to_one_lab_until_it_is_down() {
    let lab = pair();
    let name = lab.describe()["name"].as_str().unwrap().to_owned();
    assert!(matches!(Lab::named(&name), Err(Error::Exists(_))));
    lab.leave_standing().unwrap();
    let hosts = Lab::open(&name).map(|lab| lab.hosts().len());
    Lab::down(&name).unwrap();
    assert_eq!(hosts.unwrap(), 2);
    assert!(matches!(Lab::open(&name), Err(Error::NoLab(_))));
}

#[test]
fn names_that_are_not_plain_or_not_new_are_refused() {
    let lab = pair();
    for name in ["", "a/b", "a b", "-x", "a.b", "a\nb", &"x".repeat(33)] {
        assert!(matches!(Lab::named(name), Err(Error::Invalid(_))), "{name}");
        assert!(matches!(lab.add_host(name, "any", &[]), Err(Error::Invalid(_))), "{name}");
        assert!(matches!(lab.add_network(name), Err(Error::Invalid(_))), "{name}");
    }
    assert!(lab.add_host("a", "any", &[]).is_err() && lab.add_network("lan").is_err());
}
