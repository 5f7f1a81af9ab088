FROM python:3.12-slim
WORKDIR /app
COPY pyproject.toml README.md ./
COPY streamcit streamcit
RUN pip install --no-cache-dir . && useradd --create-home streamcit
COPY examples examples
USER streamcit
# Fills the kernel cache, so that each new worker need not compile.
RUN streamcit demo > /dev/null
CMD ["streamcit", "--help"]
