//! Black-box tests of the mcalert binary.
