#!/bin/sh
# A nightly job without `poissontf watch`. Run it as: sh score.sh 2024-01-29
#
# It adds that day's log to the model of the day before, and scores the log against the older of the
# two. To begin, fit the past into models/LAST-DAY.ptf. It learns whatever comes, drops rows dated on
# other days, and needs the days in order.
set -eu
day=$1 before=$(date -d "$1 -1 day" +%F) after=$(date -d "$1 +1 day" +%F)
run() {
    command=$1 && shift
    .venv/bin/poissontf "$command" "models/$before.ptf" "logs/$day.csv.gz" --start "$day" --end "$after" "$@"
}
run update --forget 0.02 -o "models/$day.ptf" > /dev/null
run score --by time --threshold 20 -o "alerts/$day-totals.csv"
run score --threshold 12 --fail-on-alert -o "alerts/$day-cells.csv"
