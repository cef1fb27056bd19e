//! What happened to a packet of the user plane.

crate::reason::reasons! {
    Fate;
    Handled {
        #[default] Uplink "uplink" "A phone's packet, given to the host.",
        UplinkDirect "uplink_direct" "A phone's packet, sent straight out of the network interface.",
        Downlink "downlink" "A packet from the host, sent to its phone's eNodeB.",
        DownlinkDirect "downlink_direct" "A packet from the network interface, sent straight to the eNodeB.",
        Held "held" "Given to the daemon, since its phone is idle or earlier packets still wait.",
        Merged "merged" "Several uplink packets in one, sent to be cut apart.",
        Echo "echo" "An Echo Request, answered.",
        ErrorIndication "error_indication" "An eNodeB's Error Indication, given to the daemon.",
        Ignored "ignored" "An Echo Response, End Marker or Supported Extension Headers Notification.",
    }
    Dropped {
        Malformed "malformed" "GTP-U with a wrong version or length, or a broken packet inside.",
        UnknownMessage "unknown_message" "A GTP-U message of an unknown type.",
        UnknownExtension "unknown_extension" "An unknown extension header that must be understood.",
        UnknownTeid "unknown_teid" "For a tunnel that does not exist.",
        NotIpv4 "not_ipv4" "A phone's packet of another protocol.",
        Spoofed "spoofed" "A phone's packet with a source that is not its address.",
        NoBearer "no_bearer" "For an address that no phone has.",
        Policed "policed" "Over the bearer's AMBR.",
        RewriteFailed "rewrite_failed" "The kernel could not resize or rewrite it.",
    }
}
