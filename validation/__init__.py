"""Evidence, through the public interface alone: claims, experiments and benchmarks."""
