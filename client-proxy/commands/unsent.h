/* The command `unsent`: the log, file by file. */
#pragma once

#include "client-proxy/writeback/oplog.h"

void unsent_serve(struct log *log, struct control *control);
