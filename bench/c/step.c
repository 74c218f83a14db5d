/* Single-steps with the x86 trap flag. The kernel clears the flag for the signal's handler, which
 * looks at the instruction that comes next. */
#include "bench/c/step.h"

#ifdef __x86_64__

#include <signal.h>
#include <string.h>
#include <ucontext.h>

#define TRAP_FLAG 0x100

static struct steps *volatile counted; /* NULL ends the stepping */

/* SFENCE and MFENCE: 0F AE with a register operand, and 7 or 6 in its middle field. */
static bool is_fence(const unsigned char *code)
{
    return code[0] == 0x0F && code[1] == 0xAE && code[2] >= 0xF0;
}

static void on_trap(int signal, siginfo_t *information, void *context)
{
    (void)signal, (void)information;
    greg_t *registers = ((ucontext_t *)context)->uc_mcontext.gregs;
    if (!counted) {
        registers[REG_EFL] &= ~TRAP_FLAG;
        return;
    }
    const unsigned char *next;
    memcpy(&next, &registers[REG_RIP], sizeof next);
    registers[REG_EFL] |= TRAP_FLAG;
    counted->instructions++;
    counted->fences += is_fence(next);
}

bool step_through(bench_operation *operation, uint64_t number, struct steps *steps)
{
    struct sigaction action = {.sa_sigaction = on_trap, .sa_flags = SA_SIGINFO};
    REQUIRE(sigaction(SIGTRAP, &action, NULL) == 0);
    counted = steps;
    __asm__ volatile("int3" ::: "memory");
    operation(0, number);
    counted = NULL;
    return true;
}

#else

bool step_through(bench_operation *operation, uint64_t number, struct steps *steps)
{
    (void)steps;
    operation(0, number);
    return false;
}

#endif
