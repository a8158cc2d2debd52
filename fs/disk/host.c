/* host.c: formats the events that go to a host, and asks it for advice. */
#include "fs/disk/host.h"

#include <stdarg.h>
#include <stdio.h>

#include "fs/base/problem.h"

void host_report(const struct host *host, enum event event, const char *disk_path,
                 const char *format, ...)
{
    struct problem message;
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(message.text, sizeof message.text, format, arguments);
    va_end(arguments);
    host->report(host->context, event, disk_path, message.text);
}

const char *host_advice(const struct host *host, enum trouble trouble)
{
    return host->advice_for ? host->advice_for(trouble) : "";
}
