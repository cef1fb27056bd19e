"""The timers, against a core in which they are short. A scenario here only ever waits for them."""


def a_challenge_is_sent_five_times(site):
    phone = site.phone()
    phone.ask_to_attach()
    assert len({phone.challenged() for _ in range(5)}) == 1
    phone.released()


def an_attach_that_never_completes_frees_its_address(site):
    phone = site.phone()
    phone.ask_to_attach()
    phone.authenticate()
    phone.secure()
    accept, _ = phone.accepted(complete=False)
    assert all(phone.hear("EMMAttachAccept") == accept for _ in range(4))
    phone.released()
    assert site.show(phone)["bearers"] == []


def a_silent_phone_is_paged_three_times_and_then_detached_and_purged(site):
    phone = site.attached()
    phone.release()
    for _ in range(2):
        site.holdline("ue", "page", phone.imsi)
    for _ in range(3):
        phone.enb.expect("Paging")
    site.until(phone, lambda shown: shown["m_tmsi"] is None)
    assert "periodic update" in site.show(phone)["last_reject"]
    phone.open(phone.keys.service_request())
    assert phone.enb.next()["NAS_PDU"] == b"\x07\x4e\x09"
