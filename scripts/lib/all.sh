# shellcheck shell=bash source-path=SCRIPTDIR
# The whole library, for the commands in scripts/ to source.

. "${BASH_SOURCE[0]%/*}/common.sh"
. "$CHECKOUT/scripts/lib/cache.sh"
. "$CHECKOUT/scripts/lib/debian.sh"
. "$CHECKOUT/scripts/lib/build-root.sh"
. "$CHECKOUT/scripts/lib/linux-source.sh"
. "$CHECKOUT/scripts/lib/kernel.sh"
. "$CHECKOUT/scripts/lib/guest-image.sh"
. "$CHECKOUT/scripts/lib/stock-image.sh"
. "$CHECKOUT/scripts/lib/cargo.sh"
. "$CHECKOUT/scripts/lib/test-suites.sh"
. "$CHECKOUT/scripts/lib/linters.sh"
. "$CHECKOUT/scripts/lib/sample.sh"
