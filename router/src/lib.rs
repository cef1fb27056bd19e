//! Every packet decision of the gateway, for the kernel and for host tests.
