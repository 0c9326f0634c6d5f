#!/usr/bin/env bash
# Fuzzes each target that is named, or else all, for FUZZ_SECONDS (600). Needs `cargo install cargo-fuzz`.
# A finding stops the run, and its input is kept in fuzz/artifacts.
set -euo pipefail
cd "$(dirname "$0")/.."

[ -d fuzz/corpus ] || python3 -m fuzz.seeds
for target in ${@:-$(cargo fuzz list)}; do
    # The parsers have no unsafe code, so they do without a sanitizer, which would need a nightly compiler.
    cargo fuzz run --sanitizer none --codegen-units 16 "$target" -- \
        -max_total_time="${FUZZ_SECONDS:-600}" -max_len=4096 -timeout=10 -rss_limit_mb=2048
done
