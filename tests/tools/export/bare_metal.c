/* Starts a Cortex-M, runs main, and ends the emulator with its result by semihosting. */
#include <stdint.h>

int main(void);

static void leave(int passed)
{
    register uint32_t exit_call __asm__("r0") = 0x18;
    register uint32_t reason __asm__("r1") = passed ? 0x20026 : 0x20023;

    __asm__ volatile("bkpt 0xab" : : "r"(exit_call), "r"(reason));
}

static void on_fault(void)
{
    leave(0);
}

void _start(void)
{
    leave(main() == 0);
}

/* The top of the stack, in 16 KB of RAM, and then the handlers. */
__attribute__((section(".vectors"), used)) static void (*const vectors[])(void) = {
    (void (*)(void))0x20004000, _start, on_fault, on_fault};
