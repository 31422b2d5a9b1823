// SPDX-License-Identifier: GPL-2.0
/* The bodies of the tracepoints, which are the kernel's macros and more than sparse can follow. */

#include <linux/module.h>

#ifndef __CHECKER__
#define CREATE_TRACE_POINTS
#include "trace.h"
#endif
