#!/bin/sh
# An on_event program for sdfs: mails the event and the pool's status. It needs a working mail(1).
# Copy it, set the address, and mount with -o on_event=/path/to/the/copy.
address=root

{
    printf '%s\n\n' "$SDFS_MESSAGE"
    if [ "$SDFS_COUNT" -gt 1 ]; then
        printf 'This has happened %s times since the last mail.\n\n' "$SDFS_COUNT"
    fi
    sdfs status "$SDFS_MOUNT" 2>&1
} | mail -s "sdfs on $(uname -n): $SDFS_EVENT" "$address"
