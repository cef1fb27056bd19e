//! nginx with gzip, chunks, HTTP/2 and TLS, whose bytes may differ even where the files do not.

use std::io::Read;
use std::process::{Child, Stdio};

use holdline_lab::tcp::{CLIENT, Tcp, VIP};
use holdline_lab::wait_for;

use crate::rig::Rig;
use crate::web::{Web, assert_exact, assert_prefix, text};

const ALL: &[usize] = &[0, 1, 2];

/// The exit status of curl for a failure to receive.
const RECEIVE_ERROR: i32 = 56;

fn start() -> Web {
    let rig = Rig::wired(Tcp::default());
    let make_certificate = format!(
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=lab \
         -addext subjectAltName=IP:{VIP} -keyout key.pem -out certificate.pem"
    );
    rig.lab.run(CLIENT, make_certificate.split(' ')).unwrap();
    let keys = rig.lab.host_dir(CLIENT).display().to_string();
    Web::start(rig, &[("h2c", 81), ("tls", 443)], |index| {
        format!(
            "listen 81 http2; listen 443 ssl http2; ssl_protocols TLSv1.2 TLSv1.3;
            ssl_certificate {keys}/certificate.pem; ssl_certificate_key {keys}/key.pem; gzip_types *;
            location /gzip/ {{ alias www/; gzip on; }}
            location /levels/ {{ alias www/; gzip on; gzip_comp_level {level}; }}
            location /chunked/ {{ alias www/; ssi on; ssi_types *; }}
            location /named/ {{ alias www/; ssi on; ssi_types *; add_header X-Served-By web{name}; }}",
            level = [6, 1, 2][index],
            name = 9 + index,
        )
    })
}

/// Its output is a pipe, so a download waits for the test to read it.
fn curl(web: &Web, arguments: &str) -> Child {
    let common = "curl --disable --silent --show-error --fail --compressed --noproxy * --max-time 60";
    let argv = common.split(' ').chain(["--cacert", "certificate.pem"]).chain(arguments.split(' '));
    let mut command = web.rig.lab.command(CLIENT, argv).unwrap();
    command.current_dir(web.rig.lab.host_dir(CLIENT)).stdout(Stdio::piped()).stderr(Stdio::piped());
    command.spawn().unwrap()
}

/// Arguments for curl, and whether the replicas are sure to differ.
fn ways_to_get(file: &str) -> [(String, bool); 8] {
    [
        (format!("http://{VIP}/gzip/{file}"), false),
        (format!("http://{VIP}/levels/{file}"), true),
        (format!("http://{VIP}/chunked/{file}"), false),
        (format!("http://{VIP}/named/{file}"), true),
        (format!("--http2-prior-knowledge http://{VIP}:81/{file}"), false),
        (format!("--http2-prior-knowledge http://{VIP}:81/named/{file}"), true),
        (format!("--http1.1 --tls-max 1.2 https://{VIP}/{file}"), true),
        (format!("--http2 --tlsv1.3 https://{VIP}/{file}"), true),
    ]
}

#[test]
fn every_encoding_works_with_no_fault() {
    let web = start();
    let (page, big) = (text(0, 20_000), text(1, 2 << 20));
    web.deploy(ALL, "page", &page);
    web.deploy(ALL, "big", &big);
    let fetch = |arguments: &str, expected: &[u8]| {
        let output = curl(&web, arguments).wait_with_output().unwrap();
        assert!(output.status.success(), "{arguments}: {}", String::from_utf8_lossy(&output.stderr));
        assert_exact(&output.stdout, expected);
    };
    for (file, content) in [("page", &page), ("big", &big)] {
        ways_to_get(file).iter().for_each(|(arguments, _)| fetch(arguments, content));
    }

    // An ECDSA signature's length varies, so a follower's handshake is by turns longer, shorter and as long.
    for version in ["--tls-max 1.2", "--tlsv1.3"] {
        let each_anew = "--http1.1 --no-sessionid --header Connection:close";
        fetch(&format!("{version} {each_anew} https://{VIP}/page?[1-50]"), &page.repeat(50));
    }
    assert!(web.rig.counter("events", "opened") >= 116);
    assert!(web.rig.counter("events", "evicted_differed") >= 100);
    for reset in ["reset_unproven", "reset_silent"] {
        assert_eq!(web.rig.counter("events", reset), 0, "{reset}");
    }
}

#[test]
fn every_encoding_is_exact_or_reset_when_the_lead_is_lost() {
    let web = start();
    let (rig, big) = (&web.rig, text(1, 8 << 20));
    web.deploy(ALL, "page", &text(0, 20_000));
    web.deploy(ALL, "big", &big);

    // A small reply is framed alike everywhere. A large one's framing depends on when each socket fills.
    let idle = ["/gzip/page", "/chunked/page"].map(|path| {
        let (reply, (mut browser, _)) = (web.reply_of(0, path), web.get(path));
        browser.expect(&reply);
        (browser, path, reply)
    });
    let (mut levels, before) = web.get("/levels/page");
    levels.expect(&web.reply_of(0, "/levels/page"));
    rig.wait_for_members(levels.port, &[0]);
    rig.expect_events(&before, &[("evicted_differed", 2)]);

    let downloads = ways_to_get("big").map(|(arguments, differs)| {
        let (mut curl, mut received) = (curl(&web, &arguments), vec![0; 1 << 20]);
        curl.stdout.as_mut().unwrap().read_exact(&mut received).unwrap();
        (curl, received, arguments, differs)
    });
    idle.iter().for_each(|(browser, ..)| rig.assert_members(browser.port, ALL));
    rig.lab.cut("r0").unwrap();

    for (mut browser, path, reply) in idle {
        browser.ask(path);
        browser.expect(&reply);
    }
    levels.expect_reset();
    let mut resets = 1;
    for (curl, mut received, arguments, differs) in downloads {
        let output = curl.wait_with_output().unwrap();
        let complaint = String::from_utf8_lossy(&output.stderr);
        eprintln!("{arguments}: {} {complaint}", output.status);
        received.extend(output.stdout);
        if output.status.success() && !differs {
            assert_exact(&received, &big);
        } else {
            assert_prefix(&received, &big);
            assert_eq!(output.status.code(), Some(RECEIVE_ERROR));
            resets += 1;
        }
    }
    let counted = || rig.counter("events", "reset_silent") + rig.counter("events", "reset_unproven");
    wait_for("each reset to be counted once", || counted() == resets).unwrap();
}
