//! nginx whose replies differ between replicas: the client gets a prefix of one's stream, or a reset.

use holdline_lab::tcp::{Hook, Output, Tcp};
use holdline_lab::{Signal, wait_for};

use crate::web::{Web, text};

const ALL: &[usize] = &[0, 1, 2];
const MIB: usize = 1 << 20;

/// Under `/named/`, the lead's header is a byte shorter than the followers'.
fn named(index: usize) -> String {
    format!("location /named/ {{ alias www/; add_header X-Served-By web{}; }}", 9 + index)
}

fn a_download_is_never_spliced(hook: Hook, output: Output) {
    let web = Web::plain(Tcp { hook, output, ..Tcp::default() }, named);
    let (rig, big) = (&web.rig, text(0, 16 * MIB));
    web.deploy(ALL, "big", &big);
    web.deploy(ALL, "odd", &big);
    web.deploy(&[1], "odd", &text(1, big.len()));
    let (named, odd) = (web.reply_of(0, "/named/big"), web.reply_of(0, "/odd"));

    let (mut browser, before) = web.get("/named/big");
    browser.expect(&named);
    rig.wait_for_members(browser.port, &[0]);
    rig.expect_events(&before, &[("evicted_differed", 2)]);
    drop(browser);

    let (mut browser, before) = web.get("/named/big");
    browser.read_to(3 * MIB);
    rig.wait_for_members(browser.port, &[0]);
    browser.read_during(|| rig.lab.cut("r0").unwrap());
    browser.expect_reset_within(&named);
    rig.expect_events(&before, &[("evicted_differed", 2), ("reset_silent", 1)]);
    web.heal("r0");

    // The follower that is next in line differs, and the other does not.
    let (mut browser, before) = web.get("/odd");
    browser.read_to(3 * MIB);
    rig.wait_for_members(browser.port, &[0, 2]);
    browser.read_during(|| rig.lab.cut("r0").unwrap());
    browser.expect(&odd);
    rig.wait_for_members(browser.port, &[2]);
    rig.expect_events(&before, &[("evicted_differed", 1), ("evicted_silent", 1)]);
}

#[test]
fn a_download_is_never_spliced_on_tcx_with_a_lead() {
    a_download_is_never_spliced(Hook::Tcx, Output::Lead);
}

#[test]
fn a_download_is_never_spliced_on_tcx_in_a_race() {
    a_download_is_never_spliced(Hook::Tcx, Output::Race);
}

#[test]
fn a_download_is_never_spliced_on_xdp_with_a_lead() {
    a_download_is_never_spliced(Hook::Xdp, Output::Lead);
}

#[test]
fn a_download_is_never_spliced_on_xdp_in_a_race() {
    a_download_is_never_spliced(Hook::Xdp, Output::Race);
}

#[test]
fn longer_and_shorter_followers_leave_an_idle_connection() {
    let web = Web::plain(Tcp::default(), named);
    web.deploy(ALL, "next", b"the next reply");
    web.deploy(&[0], "page", b"0123456789");
    let (page, next) = (web.reply_of(0, "/page"), web.reply_of(0, "/next"));
    // One that is shorter is found to differ only if some checkpoint falls within its output.
    let left = || web.rig.counter("events", "evicted_differed") + web.rig.counter("events", "evicted_short");
    for body in ["012345678956789", "01234"] {
        web.deploy(&[1, 2], "page", body.as_bytes());
        let before = left();
        let (mut browser, _) = web.get("/page");
        browser.expect(&page);
        web.rig.wait_for_members(browser.port, &[0]);
        wait_for("both to be counted", || left() >= before + 2).unwrap();
        browser.ask("/next");
        browser.expect(&next);

        // With no pause, a follower's next reply makes up its length.
        let (mut browser, _) = web.get("/page");
        browser.expect(&page);
        browser.ask("/next");
        browser.expect(&next);
        web.rig.wait_for_members(browser.port, &[0]);
    }
}

#[test]
fn a_file_that_differs_on_one_host_arrives_as_the_lead_has_it() {
    let web = Web::plain(Tcp::default(), named);
    let (rig, old) = (&web.rig, text(0, MIB));
    for (host, length, members) in [(0, MIB + 5000, &[0][..]), (1, MIB + 5000, &[0, 2]), (2, MIB, &[0, 1])] {
        web.deploy(ALL, "app.js", &old);
        web.deploy(&[host], "app.js", &text(1, length));
        let (mut browser, before) = web.get("/app.js");
        browser.expect(&web.reply_of(0, "/app.js"));
        rig.wait_for_members(browser.port, members);
        rig.expect_events(&before, &[("evicted_differed", 3 - members.len() as u64)]);
    }

    // One bit, deep in a large file.
    let mut big = text(0, 32 * MIB);
    web.deploy(ALL, "big", &big);
    big[20 * MIB + 12_345] ^= 1;
    web.deploy(&[1], "big", &big);
    let reply = web.reply_of(0, "/big");
    let (mut browser, before) = web.get("/big");
    browser.read_to(16 * MIB);
    rig.assert_members(browser.port, ALL);
    browser.read_to(24 * MIB);
    rig.wait_for_members(browser.port, &[0, 2]);
    browser.read_during(|| rig.lab.cut("r0").unwrap());
    browser.expect(&reply);
    rig.expect_events(&before, &[("evicted_differed", 1), ("evicted_silent", 1)]);
}

#[test]
fn followers_that_differ_late_replace_neither_a_hung_nor_a_lost_lead() {
    // The followers must keep their places for as long as they are held back.
    let web = Web::plain(Tcp { gateway_config: vec!["stall_ms = 20000".into()], ..Tcp::default() }, named);
    let rig = &web.rig;
    web.deploy(ALL, "page", b"0123456789");
    let replies = [0, 1, 2].map(|index| web.reply_of(index, "/named/page"));
    let signal =
        |indices: &[usize], signal| indices.iter().for_each(|&index| web.nginx[index].signal(signal));
    let answered_by_the_lead_alone = || {
        let (before, mut browser) = (rig.events(), web.connect());
        signal(&[1, 2], Signal::SIGSTOP);
        browser.ask("/named/page");
        browser.expect(&replies[0]);
        rig.assert_members(browser.port, ALL);
        (browser, before)
    };

    let (mut browser, before) = answered_by_the_lead_alone();
    signal(&[0], Signal::SIGSTOP);
    browser.ask("/named/page");
    signal(&[1, 2], Signal::SIGCONT);
    rig.wait_for_members(browser.port, &[0]);
    signal(&[0], Signal::SIGCONT);
    browser.expect(&replies[0]);
    rig.expect_events(&before, &[("evicted_differed", 2)]);

    // Before the first byte any replica may take over, and then the stream is its own.
    let mut other = web.connect();
    signal(&[0], Signal::SIGSTOP);
    other.ask("/named/page");
    let reply = other.whole_reply();
    let lead = (1..3).find(|&index| replies[index] == reply).expect("a reply that no follower gave");
    signal(&[0], Signal::SIGCONT);
    other.ask("/named/page");
    other.expect(&reply);
    rig.wait_for_members(other.port, &[lead]);
    drop((browser, other));
    wait_for("the table to empty", || rig.flows().is_empty()).unwrap();

    let (mut browser, before) = answered_by_the_lead_alone();
    rig.lab.cut("r0").unwrap();
    rig.wait_for_members(browser.port, &[1, 2]);
    signal(&[1, 2], Signal::SIGCONT);
    browser.expect_reset();
    rig.expect_events(&before, &[("evicted_silent", 1), ("evicted_differed", 1), ("reset_unproven", 1)]);
}
