#!/bin/sh
# Run `xcalib ARGUMENTS` on the cluster at DASK_SCHEDULER_ADDRESS, and resume it after a failure.
# A container's restart policy would also repeat bad input (status 2), while the workers stand idle.
: "${DASK_SCHEDULER_ADDRESS:?set it to the address of the scheduler}"

for attempt in 1 2 3 4 5; do
    xcalib "$@" --scheduler "$DASK_SCHEDULER_ADDRESS" --resume
    status=$?
    case $status in 0 | 2 | 126 | 127 | 130) break ;; esac
    echo "Attempt $attempt of 5 failed with status $status." >&2
    [ "$attempt" = 5 ] || sleep 30
done
exit "$status"
