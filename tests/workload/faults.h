/* What a program can tell faults.c, which its environment arms. */
#ifndef TESTS_WORKLOAD_FAULTS_H
#define TESTS_WORKLOAD_FAULTS_H

#include <stdatomic.h>

/* While it is set, no call is counted and none fails. */
extern atomic_bool faults_suspended;

#endif
