//! Users, groups, aliases and areas, and the files they come in.
